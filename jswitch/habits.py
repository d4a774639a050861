"""What to say to someone who uses a name from statsmodels or hmmlearn."""

from collections.abc import Iterable, Mapping
from typing import Any

KEYWORDS = {
    "k_regimes": "num_regimes",
    "n_components": "num_regimes",
    "nbStates": "num_regimes",
    "exog": "inputs",
    "exog_tvtp": "inputs, with an InputDrivenChain",
    "switching_variance": 'switching, with "noise_cov" in it',
    "switching_ar": 'switching, with "coefficients" in it',
    "search_reps": "restarts",
}
# These belong to the method of a fit.
OF_A_METHOD = {"maxiter": "max_iterations", "n_iter": "max_iterations", "tol": "tolerance"}
OF_A_MODEL = {
    "fit": "jswitch.fit(model, y)",
    "score": "jswitch.log_likelihood(model, y)",
    "predict": "jswitch.decode(model, y) for the regimes, or jswitch.predict(model, y) for the observations",
    "predict_proba": "jswitch.smooth(model, y).regime_probs",
    "transmat_": "model.chain.transition",
}
OF_A_FIT = {
    "params": "the attributes of fit.model, or fit.summary().to_frame()",
    "llf": "fit.log_likelihood",
    "bse": "fit.standard_errors()",
    "forecast": "jswitch.forecast(fit.model, y, horizon)",
    "predict": "jswitch.predict(fit.model, y)",
    "resid": "jswitch.pseudo_residuals(fit.model, y)",
    "smoothed_marginal_probabilities": "jswitch.smooth(fit.model, y).regime_probs",
    "filtered_marginal_probabilities": "jswitch.filter(fit.model, y).regime_probs",
}


def refuse_foreign_keywords(keywords: Iterable[str]) -> None:
    for name in keywords:
        if name in KEYWORDS:
            raise TypeError(f"Got an unexpected keyword argument {name!r}. Here it is called {KEYWORDS[name]}.")
        if (own := OF_A_METHOD.get(name, name)) in OF_A_METHOD.values():
            raise TypeError(f"Got an unexpected keyword argument {name!r}. Give fit method=Gradient({own}=...).")


def missing_attribute(owner: object, name: str, remedies: Mapping[str, str]) -> Any:
    """The body of a `__getattr__`. A property that has failed is run again, so that its own error shows."""
    if name in remedies:
        raise AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}. Use {remedies[name]}.")
    if isinstance(found := getattr(type(owner), name, None), property):
        return found.__get__(owner)
    raise AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}", name=name, obj=owner)
