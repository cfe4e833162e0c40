"""Each analysis through the whole command: on a planted truth, on nothing, and on real data."""

import csv

import numpy as np
import pytest

import closedloop
from closedloop import analysis
from simulators.background import CAP
from tests.browsers import open_page
from tests.chance import Z, fewest, mean_range, most
from tests.planted import SITES, Brain, analysed, autoregress, bump, coupled, places_mm, session_of, write_atlas
from tests.processes import cli

QUIET = coupled(len(SITES))
M1 = ["--rate", "1000", "--start", "-0.1", "--atlas"]


def drawn(browser, out):
    page = open_page(browser, (out / "report.html").as_uri())
    assert (page.errors, page.locator("figure .plot-container").count()) == ([], page.locator("figure").count())
    return page.locator("figure").count()


def rows(result, table, **wanted):
    return [row for row in result[table] if wanted.items() <= row.items()]


@pytest.mark.slow
def test_states_finds_the_subjects_network_its_direction_and_its_gate(tmp_path, browser):
    stages = [{"pulses": 300, "measure": ["mep"]}]
    settings = {
        "simulation.orientation_deg": 0,
        "simulation.rate_hz": 500,
        "simulation.lag_deg": 475,
        "simulation.channels": CAP[::2],
        "simulation.mu": 1.5,
        "target.intensity": 55,
    }
    session = session_of(tmp_path / "session", None, stages, **settings)
    result = analysed("states", session, out=tmp_path / "out")
    truths_mm = [(-12, -11, 74), (40, -25, 52)]
    found_mm = np.array([node["place_mm"] for node in result["targets"]])
    off_mm = np.linalg.norm(found_mm[:, None] - truths_mm, axis=2).min(axis=0)
    assert off_mm.max() < 35 / 2  # the analysis tells targets apart from 35 mm on, so no other can be as near
    assert min(row["z"] for row in rows(result, "directions", trials="all")) > 2
    [network] = rows(result, "splits", split="network")
    assert (network["significant"], network["first_percent"] > 0 > network["second_percent"]) == (True, True)
    assert min(row["p"] for row in rows(result, "splits", control=True) if "network" not in row["split"]) > 0.01
    assert [row["model"] for row in rows(result, "regressions", preferred=True)] == ["both"]

    config = closedloop.load_config(
        tmp_path / "out" / "protocol.toml", {"stages.1.pulses": 3, "calibration.duration_s": 20}
    )
    [by_phase] = rows(result, "gates", gate="phase")
    # A cosine that stands z SEs high has a phase with an SE of 1 / z radians. The gate reaches 60° to either side.
    assert by_phase["phase_deg"] == pytest.approx(180, abs=min(60, np.degrees(Z / by_phase["z"])))
    best = result["gates"][0]
    assert ("phase" in config.gates, "iplv" in config.gates) == (best["phase_deg"] is not None, bool(best["links"]))
    assert ({gate["state"] for gate in result["gates"]}, best["p"] < 0.01) == ({"high", "any"}, True)
    assert config.iplv.state == ("high",) or not best["links"]
    assert closedloop.simulate(config).pulses == 3
    with (tmp_path / "out" / "splits.tsv").open(encoding="utf-8") as file:
        assert [float(row["t"]) for row in csv.DictReader(file, delimiter="\t")] == pytest.approx(
            [row["t"] for row in result["splits"]]
        )
    assert drawn(browser, tmp_path / "out") == 6

    by_tep = closedloop.analyse(
        "states", session, {"states.response": "tep", "states.ica": False, "states.permutations": 20}
    )
    assert (by_tep.response, len(by_tep.observations) > 250) == ("tep", True)


def test_states_tells_who_leads_and_that_low_coupling_can_be_the_better_state():
    rng = np.random.default_rng(0)
    weak, strong = (autoregress([coupled(4, [(2, 0, weight)], pole=0.95)] * 260, 100, rng) for weight in (0, 0.1))
    order = rng.permutation(200)
    responses = (np.repeat([2.0, 1.0], 100) + rng.normal(0, 0.3, 200))[order]
    result = analysis.states(
        np.r_[weak, strong][order], 250, -1.02, responses=responses, regions=list("abcd"), most_targets=1
    )
    assert ([node.node for node in result.targets], result.directions[0].z < -3) == (["c"], True)
    assert (result.gates[0].gate, result.gates[0].state, result.protocol) == ("network", "low", None)


@pytest.mark.slow
def test_states_finds_something_in_noise_at_its_nominal_rate():
    rng, found = np.random.default_rng(1), []
    for _ in range(50):
        series = rng.normal(size=(5, 5)) @ autoregress([coupled(5, pole=0.95)] * 260, 50, rng)
        result = analysis.states(
            series, 250, -1.02, responses=rng.lognormal(0, 0.3, 50), permutations=99, targets=["2", "3"]
        )
        tests = [
            result.seed_map.p.min(),
            result.splits[2].p,
            result.directions[0].p,
            result.regressions[4].p,
            result.gates[0].p,
        ]
        found.append(np.less_equal(tests, 0.1))
    assert np.sum(found, axis=0).max() <= most(50, 0.1, tests=5)
    low, high = mean_range(np.mean(found, axis=1))
    assert low < 0.1 < high


@pytest.mark.slow
def test_states_maps_real_rest(data, tmp_path):
    result = analysed("states", *sorted(data.glob("rest/eegmmidb/*R02.edf")), out=tmp_path)
    assert (result["response"], result["protocol"], len(result["people"])) == (None, None, 4)
    assert all(9 <= own["peak_hz"] <= 13 for own in result["people"])
    assert all(node["p"] < 0.05 for node in result["targets"])


@pytest.mark.slow
def test_effective_finds_the_coil_the_direction_and_the_shared_map(tmp_path, browser):
    """In the second stage C3 drives P4, before the pulse and through it."""

    def brain(seed):
        def driven():
            return subject.sample > 62 * 1.6 * subject.rate_hz

        def evoked(since_s, target):
            return np.c_[
                25 * bump(since_s, 0.03, 0.008), np.outer(12 * driven() * bump(since_s, 0.08), [0, 1, 0, 0, 0])
            ]

        models = coupled(len(SITES), [(0, 1, 0.1)]), coupled(len(SITES), [(0, 1, 0.1), (0, 2, 0.12)])
        subject = Brain(lambda since_s, target: models[driven()], evoked, seed)
        return subject

    sessions = [session_of(tmp_path / str(seed), brain(seed), [{"pulses": 62}] * 2, seed) for seed in range(4)]
    result = analysed("effective", *sessions, out=tmp_path / "out")
    assert (result["condition"], result["people"][0]["rank"]) == ("stage", len(Brain.channels) - 1)
    assert result["peaks_s"][:2] == pytest.approx([0.03, 0.08], abs=0.008)  # the SD of the narrower bump
    assert np.linalg.norm(result["coil"]["place_mm"] - places_mm()[0]) < 8  # the sources are about that far apart
    largest = max(result["contrasts"], key=lambda row: abs(row["difference"]))
    assert (largest["channel"], largest["peak_s"], largest["significant"]) == ("P4", result["peaks_s"][1], True)
    assert (result["significant"], result["test_r"] > 0.3) == (True, True)
    with np.load(tmp_path / "out" / "arrays.npz") as arrays:
        dtf, near, far = arrays["measures.dtf"][:, 4:15].mean(axis=1), *map(result["channels"].index, ("C3", "P4"))
    assert dtf[1, far, near] > 2 * max(dtf[0, far, near], dtf[1, near, far])
    assert drawn(browser, tmp_path / "out") == 11


def test_effective_shows_a_difference_that_the_sham_shares_and_removes_blinks():
    rng, times_s = np.random.default_rng(0), np.arange(-250, 200) / 250
    subject, conditions, sham = Brain(None), np.arange(80) % 2, np.arange(80) >= 48
    trials = subject.gain @ autoregress([QUIET] * len(times_s), 80, rng) + rng.normal(0, 0.3, (80, 32, len(times_s)))
    trials += (15 + 15 * conditions)[:, None, None] * np.outer(subject.gain[:, -1], bump(times_s, 0.1))
    forehead = np.isin(subject.channels, ["Fp1", "Fp2"]) + 0.5 * np.isin(subject.channels, ["AF3", "AF4"])
    trials[::3] += 150 * forehead[:, None] * bump(times_s, rng.uniform(-0.8, 0.6, (27, 1, 1)), 0.08)
    result = analysis.effective(
        trials, 250, -1, conditions=conditions, sham=sham, channels=subject.channels, permutations=50, site="C3"
    )
    assert {row.contrast for row in result.contrasts if row.significant and row.channel == "Cz"} == {"real", "sham"}
    assert any("sham trials too" in warning for warning in result.warnings)
    assert (result.people[0].eye_components, result.people[0].trials) == (1, 48)


@pytest.mark.slow
def test_effective_finds_something_in_noise_at_most_at_its_nominal_rate():
    rng, folds, contrasts = np.random.default_rng(2), [], []
    for _ in range(30):
        series = (np.eye(7) + np.eye(7, k=1)) @ autoregress([coupled(7)] * 170, 60, rng)
        result = analysis.effective(
            series, 250, -0.52, conditions=np.arange(60) % 2, permutations=99, most_neighbours=2, require_response=False
        )
        folds.append(np.mean([fold.p <= 0.1 for fold in result.folds]))
        contrasts.append(any(row.significant for row in result.contrasts))
    low, high = mean_range(folds)
    assert low < 0.1 < high
    assert sum(contrasts) <= most(30, 0.05)


@pytest.mark.slow
def test_flow_finds_a_reversal_and_when_it_follows_the_connectome(tmp_path, browser):
    models = coupled(len(SITES), [(0, 2, 0.2)]), coupled(len(SITES), [(2, 0, 0.2)])
    session = session_of(
        tmp_path / "session", Brain(lambda since_s, target: models[bool(0 < since_s < 0.32)]), [{"pulses": 240}]
    )
    connectome = np.random.default_rng(0).random((6, 6))
    connectome[0, 2] = 20
    np.savetxt(tmp_path / "connectome.txt", connectome)
    files = ["--atlas", write_atlas(tmp_path / "atlas.csv"), "--connectome", tmp_path / "connectome.txt"]
    result = analysed("flow", session, *files, out=tmp_path / "out")
    flows = np.array(result["flows"])[0] + np.eye(6)
    baseline, post, late = np.log(flows / flows.transpose(0, 2, 1))
    assert min(baseline[2, 0], post[0, 2], late[2, 0]) > 0
    # Pairs with no link look one-sided too, so the turn counts. Chance would put the planted one first once in 30.
    for turn in (baseline - post, late - post):
        assert turn[2, 0] == turn.max()
    changes = {
        row["region"]: row["value"] - row["baseline"]
        for row in rows(result, "out_degree", band="alpha", window="post", significant=True)
    }
    assert changes["P4"] == max(changes.values()) > 0 > changes["C3"]
    [structure] = rows(result, "graph", measure="structure", band="alpha", window="post")
    assert structure["value"] > structure["baseline"]
    assert drawn(browser, tmp_path / "out") == 17


@pytest.mark.slow
def test_flow_finds_something_in_noise_at_about_its_nominal_rate():
    rng, p, found, beyond = np.random.default_rng(3), [], [], []
    for _ in range(20):
        people = list(autoregress([coupled(5)] * 200, 8, rng))
        options = {"bands_hz": {"alpha": (8, 12)}, "window_s": 0.2, "permutations": 40}
        result = analysis.flow(people, 250, -0.36, connectome=rng.random((5, 5)), **options)
        p.append(np.mean([row.p < 0.1 for row in result.out_degree]))
        found.append(any(row.significant for row in result.out_degree))
        beyond.append(result.structure[0].share_beyond_chance)
    low, high = mean_range(p)
    assert low < 0.1 < high
    assert sum(found) <= most(20, 0.05)
    assert np.mean(beyond) <= most(20 * 5, 0.05) / (20 * 5)  # a share of five regions in each run


@pytest.mark.slow
def test_pathways_finds_the_modules_of_a_session_in_their_order(tmp_path, browser):
    order, peaks_s = [0, 4, 1, 2], [0.05, 0.1, 0.15, 0.2]

    def evoked(since_s, target):
        return 100 * bump(since_s[:, None], np.array(peaks_s)) @ np.eye(len(SITES))[order]

    session = session_of(tmp_path / "session", Brain(lambda since_s, target: QUIET, evoked), [{"pulses": 60}])
    result = analysed("pathways", session, out=tmp_path / "out")
    assert [module["peak_s"] for module in result["modules"]] == pytest.approx(peaks_s, abs=0.012)
    assert [module["strongest"][0] for module in result["modules"]] == [SITES[at] for at in order]
    found = {(row["leader"], row["follower"]) for row in rows(result, "links", stage="whole", significant=True)}
    assert {(1, 2), (2, 3), (3, 4)} <= found
    assert all(leader < follower for leader, follower in found)
    assert drawn(browser, tmp_path / "out") >= 7


def test_pathways_finds_a_groups_rank_sparsity_and_states():
    rng, times_s = np.random.default_rng(0), np.arange(150) / 500
    modules = np.kron(np.eye(5), np.ones((12, 1))) * rng.uniform(0.5, 1, (60, 5))
    weights = bump(times_s, 0.03 + 0.06 * np.arange(5)[:, None], 0.02)
    people = [modules * rng.uniform(0.7, 1.3, 5) @ weights + rng.normal(0, 0.03, (60, 150)) for _ in range(6)]
    result = analysis.pathways(people, 500, ranks=range(3, 8), sparsities=[0.1, 0.2, 0.3])
    assert (result.rank, result.sparsity) == (5, 0.2)
    assert np.diag(np.corrcoef(modules.T, result.patterns.T)[:5, 5:]).min() > 0.98
    assert [state.start_s for state in result.states] == pytest.approx([0, 0.06, 0.12, 0.18, 0.24], abs=0.005)


@pytest.mark.slow
def test_pathways_finds_something_in_noise_at_most_at_its_nominal_rate():
    rng = np.random.default_rng(4)
    results = [
        analysis.pathways(
            list(rng.normal(size=(8, 20, 100))), 250, ranks=4, sparsities=0.2, max_states=1, require_response=False
        )
        for _ in range(40)
    ]
    assert sum(any(link.significant for link in result.links) for result in results) <= most(40, 0.05)
    shares = [np.mean([abs(link.z) > 1.895 for link in result.links]) for result in results]  # Student's 10% for 8
    assert np.mean(shares) > 0 and mean_range(shares)[0] < 0.1
    warned = sum(any("do not repeat" in warning for warning in result.warnings) for result in results)
    assert warned >= fewest(40, 0.95)  # the aim


@pytest.mark.slow
def test_the_real_m1_response_starts_in_the_left_sensorimotor_cortex(data, tmp_path):
    anatomy = data / "anatomy/schaefer200"
    source = [data / "tms/m1_tep_source_schaefer200.npz", *M1, anatomy / "ROI_MAPPING_pytepfit.csv"]
    result = analysed(
        "pathways", *source, "--set=pathways.ranks=10", "--set=pathways.sparsities=0.2", out=tmp_path / "pathways"
    )
    assert (result["rank"], max(module["size"] for module in result["modules"])) == (10, 40)
    assert result["error"] < 0.25
    assert any("LH_SomMot" in module["strongest"][0] for module in result["modules"][:4])

    source += [
        "--connectome",
        anatomy / "Schaefer2018_200Parcels_7Networks_count.csv",
        "--set=flow.bands_hz={a=[8,12]}",
    ]
    refused = cli("analyse", "flow", *source, "--out", tmp_path / "flow")
    assert (refused.returncode, "connectome.order=idx_csv" in refused.stderr) == (2, True)
    result = analysed("flow", *source, "--set=connectome.order=idx_csv", out=tmp_path / "flow")
    assert result["structure"][0]["chance_low"] < 0 < result["structure"][0]["chance_high"] < 0.05
    assert {row["p"] for row in result["out_degree"]} == {None}
