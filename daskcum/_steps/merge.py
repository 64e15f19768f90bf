"""The result for the samples of several others: as `Sums.merge`, but block by block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from daskcum._algebra.entrywise import Vector
from daskcum._algebra.polynomial import ByOrder, Term, polynomial
from daskcum._algebra.shifting import shift
from daskcum._engine.recipe import TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._planning.sizes import FAN_IN
from daskcum._samples.summary import Summary, exact_mean_of, gap_between, pooled, share_of
from daskcum._tensors.bundle import Bundle, joint_origin
from daskcum._tensors.conversion import from_moments, moments_behind
from daskcum._tensors.origin import Origin, joint_fingerprint
from daskcum._tensors.rounding import joint_losses


def _with_fingerprint(summary: Summary, origins: Sequence[Origin], *parts: Summary) -> Summary:
    single = any(part.single for part in parts)
    return replace(summary, fingerprint=joint_fingerprint("merge", origins, *parts), single=single)


def _offset(part: Summary, whole: Summary) -> Floats:
    return gap_between(exact_mean_of(part), exact_mean_of(whole))


def _total(terms: list[Term]) -> TensorRecipe:
    """Add up many terms in a tree."""
    while len(terms) > FAN_IN:
        groups = [terms[k : k + FAN_IN] for k in range(0, len(terms), FAN_IN)]
        terms = [Term(1, polynomial("merge", group)) for group in groups]
    return polynomial("merge", terms)


def merge_bundles(parts: Sequence[Bundle]) -> Bundle:
    """Merge results with the same kind, orders, variables, blocks and members."""
    first, layout = parts[0], parts[0].layout
    summary = apply("summary", pooled, *(part.summary for part in parts))

    def about_joint_point(part: Bundle) -> ByOrder:
        if first.kind == "moment":
            return moments_behind(part)
        offset = Vector("offset", layout, apply("offset", _offset, part.summary, summary))
        return shift("merge", moments_behind(part), offset, layout.order)

    shared = [(apply("share", share_of, p.summary, summary), about_joint_point(p)) for p in parts]
    moments = {
        d: _total([Term(share, moved[d]) for share, moved in shared])
        for d in range(2, layout.order + 1)
    }

    origins, overalls = tuple(part.origin for part in parts), [part.overall for part in parts]
    members = replace(
        first.members,
        min_samples=max(part.members.min_samples for part in parts),
        overlapping=any(part.members.overlapping for part in parts),
    )
    if first.is_stack:
        overall = apply("summary", _with_fingerprint, Summary(), origins, *overalls)
        members = replace(members, overall=overall)
    else:
        summary = apply("summary", _with_fingerprint, summary, origins, *overalls)
    counts = [part.n_samples or 0 for part in parts]
    joint = Bundle(
        first.kind,
        first.variables,
        first.values,
        summary,
        n_samples=sum(counts) if all(counts) else None,
        origin=joint_origin("merge", parts),
        losses=joint_losses(parts),
        members=members,
    )
    return from_moments(joint, moments)
