"""The refinement that blends the gaps of single rows with those of a Gaussian over many."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..._blocks.block import Block, spans
from ..._blocks.matrices import Pattern
from ..._caching import cached_property
from ..._floats import share
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional, LeftOut, Wrapped, Wrapper, picked
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from .rows import Joint, Posterior, Rows, trust_in


@stored("related patch")
@dataclass(eq=False)
class Patch:
    """A Gaussian for some features, whose values it sees as ``(x - centre) / scale``."""

    joint: Joint
    features: Array
    centre: Array
    scale: Array
    noise: Array
    odds: Array
    widening: Array  # of the variances under the model of single rows


class Moments(NamedTuple):
    means: Array
    variances: Array

    def blended(self, other: Moments, shares: Array) -> Moments:
        pairs = zip(self, other, strict=True)
        return Moments(*((1 - shares) * own + shares * theirs for own, theirs in pairs))


def single_shares(joint: Array, single: Array, odds: Array) -> Array:
    """Return the share of the model of single rows, given the variances under both."""
    return share(joint, joint + odds * single)


@dataclass(eq=False)
class Related(Wrapper):
    patches: list[Patch]

    @property
    def joins_rows(self) -> bool:
        return True

    def condition(self, block: Block) -> Blended:
        return Blended(self, block.to_dense())

    def single_rows(self, block: Block, trust: Array) -> Conditional:
        """Return the distribution that the Gaussians are blended with."""
        return InPieces(self.inner, block)

    @abstractmethod
    def sets(self, keys: Array) -> Array:
        """Number the sets of rows that inform each other, with -1 for a row in none."""

    @abstractmethod
    def unseen(self, joint: Moments, single: Moments, shares: Array) -> Moments:
        """Blend the entries of a feature that the other rows of their set lack."""


class InPieces(Conditional):
    """Conditions a model on as many rows at a time as it allows."""

    def _pieces(self) -> Iterator[tuple[Array, Conditional]]:
        model, n_rows = self.model, self.block.shape[0]
        for span in spans(n_rows, n_rows if model.joins_rows else model.most_rows(False)):
            rows = np.arange(*span)
            yield rows, model.condition(self.block.take(rows).compact())

    @cached_property
    def _means_and_stds(self) -> Array:
        return np.hstack([[own.mean(), own.std()] for _, own in self._pieces()])

    def mean(self, at: Pattern | None = None) -> Array:
        return picked(self._means_and_stds[0].copy(), at)

    def std(self, at: Pattern | None = None) -> Array:
        return picked(self._means_and_stds[1].copy(), at)

    def draw(self, random: RowRandom) -> Array:
        return np.vstack([own.draw(random.take(rows)) for rows, own in self._pieces()])

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        found = [own.left_out(groups, True) for _, own in self._pieces()]
        errors, stds = np.hstack(cast(list[Array], found))
        return LeftOut(errors, stds if with_std else None)


class Blended(Wrapped):
    model: Related

    def __init__(self, model: Related, block: Block) -> None:
        super().__init__(model, block)
        assert block.keys is not None
        self.base, sets = probabilistic_base(model), model.sets(block.keys)
        self.values = block.entries.values
        self.trust = trust_in(block, self.base.typical_weights)
        self.single = model.single_rows(block, self.trust)
        sizes = np.bincount(sets + 1)
        self.rows = np.flatnonzero((sets >= 0) & (sizes[sets + 1] > 1))
        self.keys, self.sets = block.keys[self.rows], sets[self.rows]

    def posteriors(self) -> Iterator[tuple[Patch, tuple[Array, ...], Posterior]]:
        """Yield each patch, its place in the block, and the posterior there."""
        for patch in self.model.patches if len(self.rows) else []:
            at = np.ix_(self.rows, patch.features)
            values = (self.values[at] - patch.centre) / patch.scale
            rows = Rows.of(values, self.trust[at], patch.noise, self.keys)
            yield patch, at, patch.joint.posterior(rows)

    def is_unseen(self, at: tuple[Array, ...]) -> Array:
        is_seen = self.trust[at] > 0
        counts = np.column_stack([np.bincount(self.sets, own) for own in is_seen.T])
        return counts[self.sets] == is_seen

    def _blend(
        self, patch: Patch, at: tuple[Array, ...], own: tuple[Array, Array], single: Moments
    ) -> Moments:
        """Blend the patch's ``own`` means and variances, as those of measurements."""
        trust, is_unseen = self.trust[at], self.is_unseen(at)
        variances = own[1] + patch.noise * share(1 - trust, trust)
        joint = Moments(own[0] * patch.scale + patch.centre, variances * patch.scale**2)
        single = Moments(single.means[at], single.variances[at])
        shares = single_shares(joint.variances, single.variances, patch.odds)
        single = single._replace(variances=single.variances * patch.widening)
        found = joint.blended(single, shares)
        if is_unseen.any():
            found = found.blended(self.model.unseen(joint, single, shares), is_unseen)
        return found

    @cached_property
    def moments(self) -> Moments:
        found = Moments(self.single.mean(), self.single.std() ** 2)
        for patch, at, posterior in self.posteriors():
            own = self._blend(patch, at, (posterior.mean, posterior.variance), found)
            # A trusted entry is its own mean under the Gaussian, which says nothing new.
            single = Moments(found.means[at], found.variances[at])
            found.means[at], found.variances[at] = own.blended(single, self.trust[at])
        return found

    def mean(self, at: Pattern | None = None) -> Array:
        return picked(self.moments.means.copy(), at)

    def std(self, at: Pattern | None = None) -> Array:
        return np.sqrt(picked(self.moments.variances, at))

    def draw(self, random: RowRandom) -> Array:
        """Stretch the Gaussians' joint deviations to the blend's standard deviations."""
        draws, (means, variances) = self.single.draw(random.stream(0)), self.moments
        for number, (_, at, posterior) in enumerate(self.posteriors(), 1):
            deviations = posterior.deviation(random.stream(number).take(self.rows))
            stretch = np.sqrt(share(variances[at], posterior.variance))
            draws[at] = means[at] + stretch * deviations
        return draws

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        errors, stds = self.single.left_out(groups, with_std=True)
        assert stds is not None
        is_observed = self.block.entries.to_dense().observed
        found = Moments(self.values.copy(), np.ones(self.block.shape))
        found.means[is_observed] -= errors
        found.variances[is_observed] = np.square(stds)
        for patch, at, posterior in self.posteriors():
            own = self._blend(patch, at, posterior.left_out(), found)
            found.means[at], found.variances[at] = own
        stds = np.sqrt(found.variances[is_observed]) if with_std else None
        return LeftOut((self.values - found.means)[is_observed], stds)
