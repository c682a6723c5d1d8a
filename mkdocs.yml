site_name: segreg
site_description: Segmented regression in any number of coordinates
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
nav:
  - Getting started:
      - index.md
      - vignettes/boston_tour.md
      - summary.md
      - from_r.md
  - How-to:
      - Worked examples:
          - vignettes/seasons.md
          - vignettes/temperature.md
          - vignettes/subgroups.md
          - vignettes/series.md
          - vignettes/threshold.md
          - vignettes/disease.md
          - vignettes/stations.md
      - pictures.md
      - choosing.md
      - shapes.md
      - joined.md
      - given.md
      - panels.md
      - families.md
      - correlation.md
      - maps.md
      - large_data.md
      - saving.md
  - Reference:
      - formulas.md
      - combinations.md
      - api.md
      - limits.md
      - benchmarks.md
      - file_format.md
  - Method:
      - methods.md
      - penalty.md
      - correlation_method.md
      - inference.md
      - The paper:
          - vignettes/boston_paper.md
          - vignettes/synthetic.md
      - contributing.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
