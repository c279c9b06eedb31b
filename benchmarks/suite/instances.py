"""The list of the suite's instances. Each function gives the families of one table on the benchmark page."""

from dataclasses import replace
from functools import partial

from benchmarks.models import capacity_expansion, classics, families, integer_recourse, location, public, stochastic_uc
from benchmarks.suite import papers
from benchmarks.suite.cases import Family, Files, Instance, LpFile, Model
from benchmarks.timing import published
from examples import machine_assignment, network_design, newsvendor

SEEDS = range(3)
BOTH_METHODS = ("HiGHS", "HiGHS IPM")


def sections(folder):
    """The families, by the name of their table. `folder` holds the public instances."""
    data = PublicData(folder)
    tables = [
        facility,
        hubs,
        networks,
        integer_masters,
        unseen,
        planning,
        scenarios,
        recourse,
        stages,
        convex,
        poor_fit,
    ]
    return {table.__name__: table(data) for table in tables}


class PublicData:
    """The folder of public instances. If it is absent, the instances can be listed, but not run."""

    def __init__(self, folder):
        self.folder = folder
        self._listed = published(folder) if (folder / "optima.csv").is_file() else {}

    def optimum(self, name):
        return self._listed[name][1] if name in self._listed else None

    def files(self, name, /, sample=None, **more):
        """An instance that optima.csv lists. An estimate or an interval there is not taken as its optimum."""
        paths, optimum = self._listed.get(name, ([self.folder / name], ""))
        exact = sample is None and optimum.lstrip("-").replace(".", "", 1).isdigit()
        title = name.rpartition("/")[2] + (f", {sample:,} drawn" if sample else "")
        return replace(Instance(title, Files(tuple(paths), sample), optimum if exact else None), **more)


def built(name, build, *arguments, optimum=None, gap=None, papers=None, **keywords):
    return Instance(name, Model(partial(build, *arguments, **keywords)), optimum, gap, papers or {})


def seeded(key, title, build, size, small, more=(), **keywords):
    """A generated family on three seeds. `size` and `small` are keywords of `build`."""
    instances = [built(f"seed {seed}", build, seed=seed, **size) for seed in SEEDS]
    return Family(key, title, [*instances, *more], built("small", build, **small), **keywords)


def facility(data):
    def library(name):
        file, _, capacity = name.partition("_")
        arguments = data.folder / "orlib" / f"{file}.txt", float(capacity) if capacity else None
        return built(name, location.from_file, *arguments, optimum=data.optimum(name), papers=papers.CAP.get(name))

    def klose(name):
        return built(name, location.from_file, data.folder / "orlib" / "klose_goertz" / f"{name}_1.cfl")

    def avella(name):
        optimum, times = papers.AVELLA[name]
        return built(name, public.avella, data.folder / "avella" / f"{name}.txt", optimum=optimum, papers=times)

    large = ["capb_6000", "capa_8000", "capa_14000", "capb_5000", "capa_10000", "capb_8000", "capa_12000", "capb_7000"]
    tight = ["T200x100_5", "T300x300_10", "T100x100_10", "T200x100_10", "T500x100_10"]
    uncapacitated = [built(f"CST {n} × {n}", location.uncapacitated, n) for n in (300, 500, 200)]
    uncapacitated += [
        built("MO1", location.from_file, data.folder / "orlib" / "ufllib_M" / "MO1", optimum=data.optimum("MO1")),
        built("Kratica 200 × 200", location.kratica, 200),
    ]
    return [
        Family("capa", "capacitated facility location, capa and capb", [*map(library, large)], library("capa_14000")),
        Family(
            "cap",
            "capacitated facility location, small",
            [*map(library, ["cap124", "cap84", "cap41"])],
            library("cap124"),
        ),
        Family("klose", "capacitated facility location, Klose and Görtz", [*map(klose, tight)], klose("T100x100_10")),
        Family(
            "avella",
            "capacitated facility location, Avella and Boccia",
            [*map(avella, papers.AVELLA)],
            avella("i300_16"),
        ),
        Family("uncapacitated", "uncapacitated facility location", uncapacitated, uncapacitated[2]),
    ]


def hubs(data):
    def path(nodes):
        return data.folder / "hub" / "ap" / f"{nodes}.3"

    def median(nodes, p):
        optimum = data.optimum(f"UMApHMP_n{nodes}_p{p}")
        return built(f"{nodes} nodes, p = {p}", location.hub_median, path(nodes), p, optimum=optimum)

    def for_profit(name):
        return built(name, location.hubs_for_profit, path(name[:-2]), name[-2:], papers=papers.HUBS[name])

    medians = [median(nodes, p) for p in (3, 5, 2, 4) for nodes in (25, 40)]
    profits = [for_profit(f"{nodes}{kind}") for kind in ("TL", "LT", "LL", "TT") for nodes in (20, 25, 40, 50)]
    return [
        Family("p-hub", "p-hub median", medians, median(20, 3)),
        Family("profit-hub", "hub location for profit", profits, for_profit("10LL")),
    ]


def networks(data):
    def canad(name, scenarios=0):
        return built(name, public.canad, data.folder / "canad" / f"{name}.dow", scenarios)

    sizes = [(20, 100, 40), (15, 60, 100), (15, 60, 15), (12, 45, 12), (10, 35, 10)]
    generated = [built(str(size), network_design.build, *size) for size in sizes]
    names = ["r06.5", "r04.6", "r08.5", "r10.2", "r05.5", "r07.5", "r09.5", "r04.2", "r10.5"]
    random = [canad(name, 64) for name in ("r04.6", "r04.2", "r05.5", "r07.5")]
    return [
        Family("network", "network design, generated", generated, generated[1]),
        Family("canad", "network design, Canad R", [*map(canad, names)], canad("r04.6")),
        Family("canad-64", "network design, Canad R with 64 scenarios", random, canad("r04.2", 8)),
    ]


def integer_masters(data):
    def stochastic_facility(name):
        return built(name, public.stochastic_facility, data.folder / "scflp" / f"{name}.json")

    def snip(number):
        return built(f"network {number}, budget 30", public.snip, data.folder / "snip", number, 0.1, 30)

    def by_scenarios(key, title, build, count, few, **size):
        return seeded(
            key, f"{title}, {count} scenarios", build, {"scenarios": count, **size}, {"scenarios": few, **size}
        )

    points, few_points = {"points": 20_000}, {"points": 2000}
    most = built("200,000 points", families.max_covering, points=200_000)
    scflp = [*map(stochastic_facility, ["f25-c50-s128-r3-1", "f25-c50-s512-r5-1", "f50-c100-s256-r5-1"])]
    return [
        seeded("covering", "maximal covering, 20,000 points", families.max_covering, points, few_points, [most]),
        seeded("p-median", "p-median, 500 points", families.p_median, {}, {"points": 150, "p": 8}),
        seeded("two-echelon", "two-echelon supply chain", families.two_echelon, {}, {"depots": 12, "customers": 40}),
        by_scenarios("location", "stochastic facility location", families.stochastic_location, 50, 5),
        by_scenarios("stochastic-network", "stochastic network design", families.stochastic_network, 32, 3),
        by_scenarios("interdiction", "interdiction on a grid", families.interdiction, 100, 10),
        by_scenarios("lot-sizing", "lot sizing of 3 items", families.lot_sizing, 20, 3, items=3),
        by_scenarios("lot-sizing-50", "lot sizing of 5 items", families.lot_sizing, 50, 3, items=5),
        by_scenarios("commitment", "unit commitment of 10 units", stochastic_uc.build, 20, 3, units=10),
        by_scenarios("commitment-100", "unit commitment of 10 units", stochastic_uc.build, 100, 5, units=10),
        by_scenarios("commitment-18", "unit commitment of 18 units", stochastic_uc.build, 20, 3, units=18),
        seeded("partial-covering", "partial covering, 20,000 points", families.partial_covering, points, few_points),
        by_scenarios("transport", "fixed-charge transport", families.fixed_charge_transport, 60, 5),
        by_scenarios("staffing", "staffing in general integers", families.staffing, 300, 10),
        by_scenarios("sized-location", "facility location with chosen capacities", classics.sized_location, 100, 10),
        by_scenarios("assembly", "assemble-to-order in general integers", classics.assemble_to_order, 500, 20),
        by_scenarios("fleet", "fleet assignment", classics.fleet_assignment, 60, 10),
        Family("scflp", "stochastic facility location, public data", scflp, scflp[0]),
        Family("snip", "interdiction, Pan and Morton", [snip(0), snip(1)], snip(0)),
    ]


def unseen(_):
    grid, stores = {"buses": 20, "candidates": 20, "cases": 40}, {"towns": 20, "goods": 2, "storms": 30}
    rooms = {"rooms": 3, "surgeries": 11}
    return [
        seeded("transmission", "transmission expansion", classics.transmission_expansion, grid, {"cases": 4}),
        seeded("relief", "stocks for disaster relief", classics.relief_stock, stores, {"towns": 10, "storms": 10}),
        seeded("influence", "influence maximization", classics.influence, {}, {"samples": 10}),
        seeded("operating-rooms", "operating rooms", classics.operating_rooms, rooms, {"rooms": 2, "surgeries": 6}),
        seeded("dynamic-location", "dynamic facility location", classics.dynamic_location, {}, {"periods": 2}),
        seeded("survivable", "survivable network design", classics.survivable_network, {}, {"nodes": 7}),
    ]


def planning(data):
    def size(zones, weeks):
        return f"{zones} zone{'s' * (zones > 1)}, {weeks} weeks"

    def marked(zones, weeks):
        return built(size(zones, weeks), capacity_expansion.build, zones, weeks, "natural")

    def as_file(zones, weeks):
        return Instance(size(zones, weeks), LpFile(partial(capacity_expansion.build, zones, weeks, "natural")))

    def in_units(zones, weeks):
        return built(size(zones, weeks), capacity_expansion.in_whole_units, zones, weeks)

    def expansion(key, title, make, *more):
        return Family(key, title, [make(*own) for own in ((3, 8), (3, 52), *more)], make(1, 4), ("HiGHS IPM",))

    samples = [data.files("ssn/ssn", 5000), data.files("rand/rand1-10000")]
    samples += [data.files("20term/20", 5000, name="20term, 5,000 drawn")]
    random = "random costs and yields, 1,000 scenarios", families.random_recourse, {"scenarios": 1000}
    return [
        expansion("expansion", "capacity expansion", marked, (10, 8), (10, 52)),
        expansion("expansion-lp", "capacity expansion, as an LP file without marks", as_file),
        expansion("expansion-units", "capacity expansion in whole units", in_units),
        seeded("random-recourse", *random, {"scenarios": 100}, baseline=BOTH_METHODS),
        Family("large-smps", "large SMPS samples", samples, data.files("ssn/ssn", 50), BOTH_METHODS),
    ]


def scenarios(data):
    smps = [*map(data.files, ["stormg2/stormg2-1000", "4node/4node-1024", "rand/rand1-2000"])]
    light = [data.files("lands_1e6/lands", 100_000), data.files("gbd/gbd"), data.files("lands_1e6/lands")]
    blocks = [built(f"{count:,} blocks", newsvendor.build, count) for count in (5000, 500)]
    return [
        Family("smps", "two-stage SMPS files", smps, data.files("4node/4node-256"), BOTH_METHODS),
        Family("light", "100,000 to a million scenarios", light, data.files("lands_1e6/lands", 5000), BOTH_METHODS),
        Family("newsvendor", "newsvendor in Pyomo blocks", blocks[:1], blocks[1], BOTH_METHODS),
    ]


def recourse(data):
    def servers(name, alpha=None):
        paths = [data.folder / "smps" / "sslp" / f"{name}.{kind}" for kind in ("cor", "tim", "sto")]
        if alpha is None:
            return Instance(name, Files(tuple(paths)), data.optimum(f"sslp/{name}"))
        return built(f"{name}, half CVaR", _with_cvar, alpha, *paths)

    def like_dcap(count):
        return built(f"like dcap, {count:,} scenarios", integer_recourse.capacity_assignment, 2, 3, 3, count, gap=1e-3)

    def machines(*size):
        forms = machine_assignment.build, machine_assignment.build_whole
        return Instance("{} machines, {} jobs".format(*size), Model(*(partial(_assignment, f, size) for f in forms)))

    sslp = [*map(servers, ["sslp_10_50-100", "sslp_5_25-50", "sslp_15_45-10", "sslp_10_50-1000"])]
    sslp += [servers("sslp_10_50-1000", 0.9), servers("sslp_10_50-50"), servers("sslp_15_45-5")]
    dcap = [data.files("dcap/dcap233-200", gap=1e-3), like_dcap(500), like_dcap(2000)]
    larger = [data.files("sizes/sizes-3", gap=1e-3, optimum="224433.73"), data.files("smkp/smkp_1", gap=1e-3)]
    quick_start = {"units": 20, "scenarios": 50, "quick_start": 3}, {"units": 6, "scenarios": 3, "quick_start": 1}
    schedules = {"machines": 6, "jobs": 40}, {"machines": 3, "jobs": 12}
    return [
        Family("sslp", "server location, binary first stage", sslp, sslp[1]),
        Family("dcap", "small integer subproblems, to 0.1%", dcap, like_dcap(50)),
        Family("mixed", "larger integer subproblems, to 0.1%", larger, larger[0]),
        seeded("quick-start", "unit commitment with quick-start units", stochastic_uc.build, *quick_start),
        seeded("schedules", "planning and scheduling, 6 machines and 40 jobs", families.plan_and_schedule, *schedules),
        Family("external", "machine assignment with CP-SAT", [machines(2, 50), machines(3, 60)], machines(2, 20)),
    ]


def _with_cvar(alpha, *paths):
    return integer_recourse.with_cvar(paths, alpha)


def _assignment(build, size):
    jobs = machine_assignment.generate(*size)
    machine_assignment.can_schedule(jobs, 0, [])  # so that importing OR-Tools is not timed
    return build(jobs)


def stages(data):
    def tree(name, core=None, optimum=None):
        files = f"{core or name}.cor", f"{core or name}.tim", f"{name}.sto"
        return Instance(name, Files(tuple(data.folder / "multistage" / file for file in files)), optimum)

    independent = [tree("pltexpa-5-6", "pltexpa-5", "-23.214073"), tree("pltexpa-4-16", "pltexpa-4")]
    independent += [tree("pltexpa-4-6", "pltexpa-4", "-19.599417"), tree("pltexpa-7-6", "pltexpa-7")]
    # POSTS lists -5201.282 for sgpf5y-5. The value here is that of HiGHS, with the tiny costs multiplied by 1e6.
    others = [
        tree("stocfor3", None, "-39976.784"),
        tree("sgpf5y-5", None, "-5201.1969"),
        tree("wati-10-128", "wati-10"),
    ]
    return [
        Family("pltexpa", "many stages, independent outcomes", independent, independent[2], BOTH_METHODS),
        Family("trees", "many stages, other trees", others, others[0], BOTH_METHODS),
    ]


def convex(data):
    def congested(*size):
        own, whole = (partial(location.congested, *size, perspective=written) for written in (False, True))
        return Instance("{} × {}, capacity ratio {}".format(*size), Model(own, whole, nonlinear=True))

    def portfolio(name, **size):
        return Instance(name, Model(partial(families.sparse_portfolio, **size), nonlinear=True))

    facilities = [congested(50, 100, *kind) for kind in ((5, 0.4, 0), (10, 0.6, 1), (15, 0.8, 2))]
    portfolios = [portfolio(f"seed {seed}", seed=seed) for seed in SEEDS]
    return [
        Family("congested", "congested facility location", facilities, congested(10, 20, 5), ("SCIP",)),
        Family("portfolio", "sparse portfolio, 200 assets", portfolios, portfolio("small", assets=25), ("SCIP",)),
    ]


def poor_fit(data):
    names = ["dcmulti", "pp08a", "mod011", "bell5", "khb05250", "egout", "flugpl", "qiu"]
    instances = [data.files(f"miplib3/{name}") for name in names]
    return [Family("miplib", "MIPLIB 3, without marks", instances, instances[4])]
