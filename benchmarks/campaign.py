"""The tests' campaign of faults against engine and driver, for a million events.

Each round runs every kind of episode once, and the events that count are those of the sessions.
"""

import sys
from collections import Counter
from pathlib import Path

import common

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.campaign.episodes import EPISODES, SESSIONS


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=10_000)
    arguments = parser.parse_args()
    seed, sessions, trains = arguments.seed, Counter(violations=0), Counter(violations=0)
    while sessions["events"] < arguments.events:
        for name, make in EPISODES.items():
            episode, totals = make(seed), sessions if name in SESSIONS else trains
            if found := episode.run():
                print(f"{name}, seed {seed}: {found}", file=sys.stderr)
            evidence = episode.evidence
            totals.update(episodes=1, events=episode.events, pulses=len(evidence.fired), violations=len(found))
            totals.update(stops=len(evidence.stops), unasked=len(evidence.unasked))
        seed += 1
    common.report({"sessions": dict(sessions), "daemon with no guard": dict(trains)}, arguments.json)
    sys.exit(bool(sessions["violations"] + trains["violations"]))


if __name__ == "__main__":
    main()
