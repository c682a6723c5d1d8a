"""What to write in place of R's functions."""

import re

_SPLINE = 'cr({0}, df=3, constraints="center")'
FUNCTIONS = {
    "factor": "C({0})",
    "as.factor": "C({0})",
    "ordered": "C({0}, contr.poly)",
    "relevel": 'C({0}, Treatment("level"))',
    "ns": _SPLINE,
    "s": _SPLINE,
    "ifelse": "np.where(condition, a, b)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "sd": "{0}.std()",
    "cut": "pd.cut({0}, [0, 10, 20])",
    "interaction": "C(a):C(b)",
    "as.numeric": "{0}.astype(float)",
    "as.integer": "{0}.astype(int)",
    "is.na": "{0}.isna()",
    "c": "[{0}, ...]",
    "i": "C({0})",
    "cbind": 'I(successes / trials) with family="binomial" and weights="trials"',
    "strata": "absorb({0})",
    "cluster": 'cov_type="cluster" with cov_kwds={{"groups": "{0}"}}',
    "Error": 'correlation="group({0})"',
    "frailty": 'correlation="group({0})"',
    **dict.fromkeys(["rcs", "pspline", "lo"], _SPLINE),
    **dict.fromkeys(["te", "ti"], 'correlation="field(a, b)" for a smooth surface'),
    "Surv": (
        'event ~ x + offset(np.log(time)) with family="poisson" for a constant hazard. There is '
        "no Cox model, and no other model of censored data"
    ),
}
VALUES = {
    "TRUE": "True",
    "T": "True",
    "FALSE": "False",
    "F": "False",
    "NA": "np.nan",
    "pi": "np.pi",
}


def r_remedy(text: str, name: str | None = None) -> str:
    """Say what to write for the R function `name` in `text`, or for any; or say nothing."""
    for function in FUNCTIONS if name is None else {name} & FUNCTIONS.keys():
        if found := re.search(rf"(?<![\w.]){re.escape(function)}\(\s*([^(),]*)(.?)", text):
            argument = "x" if found[2] == "(" else found[1].strip()
            return f"{function}() is R's; write {FUNCTIONS[function].format(argument)}."
    return ""
