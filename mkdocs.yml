site_name: segreg
site_description: Segmented regression in any number of coordinates
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
nav:
  - index.md
  - Worked analyses:
      - vignettes/boston_tour.md
      - vignettes/disease.md
      - vignettes/threshold.md
      - vignettes/stations.md
      - vignettes/warming.md
      - vignettes/series.md
      - vignettes/storms.md
      - vignettes/boston_paper.md
      - vignettes/synthetic.md
  - Manual:
      - formulas.md
      - summary.md
      - correlation.md
      - noise.md
      - panels.md
      - families.md
      - joined.md
      - regimes.md
      - given.md
      - penalty.md
      - choosing.md
      - maps.md
      - inference.md
      - combinations.md
      - methods.md
      - large_data.md
      - saving.md
      - from_r.md
      - glossary.md
      - api.md
  - Project:
      - benchmarks.md
      - limits.md
      - correlation_method.md
      - file_format.md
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
