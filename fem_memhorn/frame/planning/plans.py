"""What a frame can be laid along: the Gaussian answer, flown particles, or a solved path."""

from fem_memhorn.flight.particles import Swarm
from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.frame.planning.alignment import Alignment, turning_of
from fem_memhorn.frame.planning.envelope import Envelope, times_of
from fem_memhorn.frame.planning.first_envelopes import add_start, add_targets, guessed_envelopes
from fem_memhorn.frame.planning.placement import Plan, shears
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.planning.swarm import add_extents, loose_envelopes, swarm_envelopes


def alignment_of(survey: FrameSurvey, kind: int) -> Alignment:
    """A spread frame may turn with the particles along the routes."""
    alignment = survey.alignment
    if kind != Kind.SPREAD:
        return alignment.of(kind)
    # A fourth state does not turn, so that ParaView's view of the other three is a plain sum.
    states = [k for k in alignment.order[:3] if alignment.followed[k]]
    swarm = survey.routing.swarm
    must_stand_upright_on_the_way = any(t < swarm.times[-1] for t, _ in alignment.marginals)
    if len(states) < 2 or must_stand_upright_on_the_way:
        return alignment.of(kind)
    return alignment.of(kind, turning_of(swarm.times, swarm.x, states))


def along_guess(survey: FrameSurvey) -> Plan:
    """A following frame about the Gaussian answer."""
    envelopes, shear = guessed_envelopes(survey)
    return Plan(survey.alignment, envelopes, shear, survey.arrivals(survey.guess.path.times)[:-1])


def about_main_route(survey: FrameSurvey, flown: Swarm | None = None) -> Plan:
    """A loose following frame, from particles along the main route and any `flown` under the last policy."""
    swarm = survey.routing.main_swarm
    if flown is not None:
        swarm = flown.joined(swarm)
    envelopes = loose_envelopes(swarm.at(survey.guess.path.times), survey.guess, survey.alignment)
    return along_envelopes(survey, envelopes, survey.alignment)


def over_routes(survey: FrameSurvey, kind: int, flown: Swarm | None = None) -> Plan:
    """A spread or still frame, from particles along all the routes and any `flown` under the last policy."""
    along_routes = survey.routing.swarm
    swarm = along_routes.at(survey.guess.path.times) if flown is None else flown.joined(along_routes)
    alignment = alignment_of(survey, kind)
    return along_envelopes(survey, swarm_envelopes(swarm, alignment), alignment)


def along_envelopes(survey: FrameSurvey, envelopes: list[Envelope], alignment: Alignment) -> Plan:
    """They are widened, in place, to hold the true densities, whatever the path did."""
    shear = shears(envelopes, alignment)
    if alignment.kind != Kind.FOLLOWING:  # a coarse grid may have misjudged a route
        add_extents(envelopes, survey.routing.swarm, alignment)
    add_start(envelopes, shear, survey, alignment)
    add_targets(envelopes, shear, survey, alignment)
    return Plan(alignment, envelopes, shear, survey.arrivals(times_of(envelopes))[:-1])
