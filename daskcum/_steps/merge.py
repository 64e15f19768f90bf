"""The result for the samples of several others: as `Sums.merge`, but block by block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

from daskcum._algebra.entrywise import Entrywise, Vector
from daskcum._algebra.polynomial import ByOrder, Term, polynomial
from daskcum._algebra.shifting import shift
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._planning.sizes import FAN_IN
from daskcum._samples.summary import Summary, exact_mean_of, gap_between, pooled, share_of
from daskcum._sums import joining
from daskcum._tensors.bundle import Bundle, joint_origin
from daskcum._tensors.conversion import from_moments, moments_behind
from daskcum._tensors.origin import Origin, joint_fingerprint
from daskcum._tensors.replicates import warn_if_dropped
from daskcum._tensors.rounding import joint_losses
from daskcum._tensors.withholding import least_weight_of


def _with_fingerprint(summary: Summary, origins: Sequence[Origin], *parts: Summary) -> Summary:
    single = any(part.single for part in parts)
    return replace(summary, fingerprint=joint_fingerprint("merge", origins, *parts), single=single)


def _offset(part: Summary, whole: Summary) -> Floats:
    return gap_between(exact_mean_of(part), exact_mean_of(whole))


def _offset_of(part: Bundle, whole: Node) -> TensorRecipe:
    return Vector("offset", part.layout, apply("offset", _offset, part.summary, whole))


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
        return shift("merge", moments_behind(part), _offset_of(part, summary), layout.order)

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
    joint = _with_errors(from_moments(joint, moments), parts)
    warn_if_dropped(parts, joint)
    return joint


def _joined_term(plan: joining.Joining, number: int, replicates: Floats) -> Floats:
    return plan.apply(replicates, slice(number, number + 1))


def _with_errors(joint: Bundle, parts: Sequence[Bundle]) -> Bundle:
    """Join the parts' batches, in their order, if all have kept them."""
    each = [part.replicates for part in parts if part.replicates]
    if len(each) < len(parts):
        return joint
    known = [
        node for own, part in zip(each, parts, strict=True) for node in (own.batches, part.summary)
    ]
    plan = apply("joining", joining.joining_of_results, least_weight_of(joint), *known)
    count = min(own.count for own in each)

    terms: dict[int, list[Term]] = {order: [] for order in joint.orders}
    for number, part in enumerate(parts):
        own = joining.about_own_mean(part, moments_behind(part))
        about = joining.moved(own, _offset_of(part, joint.summary), part.kind == "moment")
        for order, tensor in about.items():
            term = Entrywise("join", _joined_term, plan, number, tensor, replicates=count)
            terms[order].append(Term(1, term))
    totals = {order: _total(own_terms) for order, own_terms in terms.items()}
    table = apply("batches", attrgetter("table"), plan)
    return joining.with_joined_errors(joint, totals, table, any(own.wanted for own in each))
