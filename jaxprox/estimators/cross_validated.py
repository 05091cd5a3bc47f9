"""What the estimators that choose alpha by cross-validation share."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import sklearn
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from jaxprox._jax.types import ArrayLike
from jaxprox.cross_validation import CrossValidation, cross_validate
from jaxprox.estimators.base import ONE_THREAD, Data, LinearEstimator, solving
from jaxprox.losses.linear import LinearModel
from jaxprox.paths import PenaltyFamily


class CrossValidated(LinearEstimator):
    alphas: ArrayLike
    eps: float
    cv: Any

    def get_metadata_routing(self) -> MetadataRouter:
        """`sample_weight` is for this estimator, and `groups` for its splitter."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=self).add_self_request(self)
        return router.add(
            splitter=self.cv if hasattr(self.cv, "split") else check_cv(), method_mapping=mapping
        )

    def _splits(self, data: Data, params: dict[str, Any]) -> list[Any]:
        if sklearn.get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=data.weights, **params)
            params = routed.splitter.split
        elif unknown := params.keys() - {"groups"}:
            raise TypeError(f"fit takes sample_weight and groups, but was given {sorted(unknown)}.")
        with ONE_THREAD:
            splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
            return list(splitter.split(data.X, data.y, **params))

    def _validate(
        self,
        loss: Callable[..., LinearModel],
        data: Data,
        penalty: PenaltyFamily,
        splits: Any,
        **more: Any,
    ) -> CrossValidation:
        if isinstance(self.alphas, numbers.Integral):
            more |= {"num": self.alphas, "ratio": self.eps}
        else:
            more |= {"lambdas": np.sort(self.alphas)[::-1]}
        g = self._loss(loss, data)
        return cross_validate(
            g, penalty, folds=splits, tol=self.tol, max_iter=self.max_iter, **more
        )

    def _choose(
        self,
        loss: Callable[..., LinearModel],
        data: Data,
        penalty: PenaltyFamily,
        params: Any,
        **more: Any,
    ) -> None:
        """Choose `alpha_` as glmnet does, and take the fit on all rows from the path."""
        with solving():
            result: Any = self._validate(loss, data, penalty, self._splits(data, params), **more)
            self.alphas_, self.cv_path_ = np.array(result.lambdas), np.array(result.losses).T
            self.alpha_, self.alpha_1se_ = float(result.best_lambda), float(result.lambda_1se)
        best = np.argmax(self.alphas_ == self.alpha_)
        self._keep(jax.tree.map(lambda leaf: np.asarray(leaf)[best], result.path))
