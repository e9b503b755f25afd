"""The refinement that blends the gaps of single rows with those of a Gaussian over many."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..._blocks.block import Block, spans
from ..._blocks.matrices import Pattern
from ..._caching import cached_property
from ..._data.keys import keys_of
from ..._floats import share
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional, LeftOut, Wrapped, Wrapper, picked
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from .rows import Joint, Posterior, Rows, summing, trust_in

# Turns the means and variances of cavities into sites: precisions, and those times means.
SiteRule = Callable[[Array, Array], tuple[Array, Array]]

_EP_STEPS, _EP_DAMPING, _LEAST_FREEDOM = 10, 0.5, 1e-9


@stored("related_patch")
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

    def take(self, at: Array) -> Moments:
        return Moments(self.means.take(at), self.variances.take(at))

    def put(self, at: Array, other: Moments) -> None:
        self.means.put(at, other.means)
        self.variances.put(at, other.variances)

    def without(self, precisions: Array, shifts: Array) -> Moments:
        """Divide by a Gaussian, given its precision and that times its mean."""
        own = 1 / self.variances
        variances = 1 / np.maximum(own - precisions, _LEAST_FREEDOM * own)
        return Moments((own * self.means - shifts) * variances, variances)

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
        if block.keys is None:  # a sample of the rows, which has lost their neighbours
            block = replace(block, keys=keys_of(np.nan, 0, block.shape[0]))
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
        out = np.empty((2, *self.block.shape))
        for rows, own in self._pieces():
            out[1, rows], out[0, rows] = own.std(), own.mean()
        return out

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


class Part(NamedTuple):
    """Some entries of one patch. Its arrays have a value for each."""

    patch: Patch
    posterior: Posterior
    places: Array  # in the posterior's flattened results
    columns: Array  # among the patch's features
    at: Array  # in the flattened block
    is_unseen: Array  # whether the other rows of the set all lack the feature

    def restored(self, means: Array, variances: Array) -> Moments:
        """Pick the entries from results of the posterior, in the units of the block."""
        scale = self.patch.scale[self.columns]
        return Moments(
            means.take(self.places) * scale + self.patch.centre[self.columns],
            variances.take(self.places) * scale**2,
        )


def _with_sites(rows: Rows, patch: Patch, precisions: Array, shifts: Array) -> Rows:
    is_site, variances = precisions > 0, share(np.ones(1), precisions)
    values = (shifts * variances - patch.centre) / patch.scale
    return rows._replace(
        values=np.where(is_site, values, rows.values),
        noise=np.where(is_site, variances / patch.scale**2, rows.noise),
    )


class Blended(Wrapped):
    model: Related

    def __init__(self, model: Related, block: Block) -> None:
        super().__init__(model, block)
        assert block.keys is not None
        self.keys = block.keys
        self.values = block.entries.values
        self.trust = trust_in(block, probabilistic_base(model).typical_weights)
        self.single = model.single_rows(block, self.trust)

    @cached_property
    def _related(self) -> tuple[Array, Array, Array]:
        """The rows that are not alone in their sets, their keys, and their sets."""
        sets = self.model.sets(self.keys)
        rows = np.flatnonzero((sets >= 0) & (np.bincount(sets + 1)[sets + 1] > 1))
        return rows, self.keys[rows], sets[rows]

    def parts(self, is_wanted: Array, sites: Array | None = None) -> Iterator[Part]:
        """Yield the wanted entries patch by patch, so that one posterior is held.

        Where ``sites`` have a precision, they take the place of the block's entries.
        """
        rows, keys, sets = self._related
        for patch in self.model.patches if len(rows) else []:
            values, trust, wanted = (
                table.take(rows, 0).take(patch.features, 1)
                for table in (self.values, self.trust, is_wanted)
            )
            own = Rows.of((values - patch.centre) / patch.scale, trust, patch.noise, keys)
            if sites is not None:
                own = _with_sites(own, patch, *sites.take(rows, 1).take(patch.features, 2))
            places = np.flatnonzero(wanted)
            i, j = np.divmod(places, len(patch.features))
            counts = summing(sets, sets.max() + 1) @ np.sign(trust)
            is_unseen = counts[sets[i], j] == (trust.take(places) > 0)
            at = rows[i] * self.block.shape[1] + patch.features[j]
            yield Part(patch, patch.joint.posterior(own), places, j, at, is_unseen)

    def _measured(self, part: Part, means: Array, variances: Array) -> Moments:
        """Pick a part from results of its posterior, and add each entry's extra noise."""
        joint, trust = part.restored(means, variances), self.trust.take(part.at)
        noise = (part.patch.noise * part.patch.scale**2)[part.columns]
        return joint._replace(variances=joint.variances + noise * share(1 - trust, trust))

    def _blend(self, part: Part, joint: Moments, single: Moments) -> Moments:
        patch, j = part.patch, part.columns
        shares = single_shares(joint.variances, single.variances, patch.odds[j])
        single = single._replace(variances=single.variances * patch.widening[j])
        found = joint.blended(single, shares)
        if part.is_unseen.any():
            found = found.blended(self.model.unseen(joint, single, shares), part.is_unseen)
        return found

    @cached_property
    def moments(self) -> Moments:
        found = Moments(self.single.mean(), self.single.std() ** 2)
        for part in self.parts(self.trust < 1):
            joint = self._measured(part, part.posterior.mean, part.posterior.variance)
            single = found.take(part.at)
            # A trusted entry is its own mean under the Gaussian, which says nothing new.
            own = self._blend(part, joint, single).blended(single, self.trust.take(part.at))
            found.put(part.at, own)
        return found

    def mean(self, at: Pattern | None = None) -> Array:
        return picked(self.moments.means.copy(), at)

    def std(self, at: Pattern | None = None) -> Array:
        return np.sqrt(picked(self.moments.variances, at))

    def draw(self, random: RowRandom) -> Array:
        """Stretch the Gaussians' joint deviations to the blend's standard deviations."""
        draws, own_random = (
            self.single.draw(random.stream(0)),
            random.take(self._related[0]),
        )
        for number, part in enumerate(self.parts(self.trust < 1), 1):
            deviations = part.posterior.deviation(own_random.stream(number))
            means, variances = self.moments.take(part.at)
            stretch = np.sqrt(share(variances, part.posterior.variance.take(part.places)))
            draws.put(part.at, means + stretch * deviations.take(part.places))
        return draws

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        errors, stds = self.single.left_out(groups, with_std=True)
        assert stds is not None
        is_observed = self.block.entries.to_dense().observed
        observed, found = (
            np.flatnonzero(is_observed),
            Moments(*np.empty((2, self.values.size))),
        )
        found.put(observed, Moments(self.values.take(observed) - errors, stds**2))
        for part in self.parts(is_observed):
            joint = self._measured(part, *part.posterior.left_out())
            found.put(part.at, self._blend(part, joint, found.take(part.at)))
        means, variances = found.take(observed)
        stds = np.sqrt(variances) if with_std else None
        return LeftOut(self.values.take(observed) - means, stds)

    def sharpened(
        self, at: tuple[Array, ...], cavities: tuple[Array, Array], sites_of: SiteRule
    ) -> Moments:
        """Add what other rows say to the cavities of entries that are known within limits.

        This is expectation propagation against the Gaussians, since a run of such entries
        says much less than their pseudo-observations for single rows would.
        """
        if isinstance(self.inner, Blended):
            cavities = self.inner.sharpened(at, cavities, sites_of)
        shape = self.block.shape
        places, sites = np.ravel_multi_index(at, shape), np.zeros((2, *shape))
        single = Moments(*np.zeros((2, *shape)))
        single.put(places, Moments(*cavities))
        joint, found = Moments(*np.array(single)), Moments(*np.array(single))
        for step in range(_EP_STEPS):
            for site, new in zip(sites, sites_of(*joint.take(places)), strict=True):
                site[at] += (_EP_DAMPING if step else 1) * (new - site[at])
            for part in self.parts(sites[0] > 0, sites):
                marginal = part.restored(part.posterior.mean, part.posterior.variance)
                own = marginal.without(*(site.take(part.at) for site in sites))
                joint.put(part.at, own)
                found.put(part.at, self._blend(part, own, single.take(part.at)))
        return found.take(places)
