"""Writing a solve's result into its folder."""

import functools

from fem_memhorn.checks.stability import Stability
from fem_memhorn.driver.bottomless import steepest_fall
from fem_memhorn.driver.inspector import Inspector
from fem_memhorn.driver.watcher import Watcher
from fem_memhorn.model import Problem
from fem_memhorn.output import report
from fem_memhorn.output.fields import fields_at
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.storage.archive import add_member
from fem_memhorn.storage.folder import RESUMABLE
from fem_memhorn.supervision.supervisor import Result
from fem_memhorn.supervision.terms import Status


def publish(problem: Problem, scheme: Scheme, result: Result, inspector: Inspector, watcher: Watcher) -> None:
    """On rank 0."""
    answer = result.answer
    journal = watcher.journal

    policy_file = inspector.stage_policy(answer)
    wants_hold = result.evidence.is_confirmed and result.status is not Status.MAX_SECONDS
    hold = inspector.longest_hold(result.evidence) if wants_hold else None
    if hold:
        add_member(policy_file, "hold", hold["period"])

    stability = Stability(problem, answer.times, scheme.lam)
    fields_of = functools.partial(fields_at, problem, answer.times, scheme.lam, stability)
    samples = inspector.check.samples if result.evidence.flown else {}
    answer.write_fields(journal.folder.staging, fields_of, samples)

    summary = report.summary(problem, result, stability.report())
    summary |= {"hold": hold, "inputs": answer.inputs, "ranks": watcher.comm.size, "run": journal.identity.run}
    has_failed = result.status not in (Status.CONVERGED, *RESUMABLE)
    fall = steepest_fall(problem) if has_failed else None
    if fall is not None:
        summary["warnings"].append(fall.description)
    summary["seconds"]["total"] = watcher.seconds
    summary["history"] = summary.pop("history")  # the long list goes last
    journal.folder.publish(summary, scheme.name)
