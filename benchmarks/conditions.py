"""The people that the group benchmarks report on. The test's constants were chosen on others."""

from pathlib import Path

from benchmarks.people import Brains, Crossings, Person, Straight, pools

BRAINS = Brains("onharmony_prisma", seed=1)
PLACES = {
    "ArcuateL": "bundle=ArcuateL at=-38,-14,28",
    "FrontalAslantL": "bundle=FrontalAslantL at=-28,6,34",
    "CorticospinalL": "bundle=CorticospinalL at=-23,-14,8",
}
LESIONS = {name: f"{place} radius=16 awf=-0.1" for name, place in PLACES.items()}
LOST = "bundle=ArcuateL at=-38,-14,28 radius=16 share=0.1"
DIFFUSE = "bundle=all awf=-0.04"
MISREGISTERED = "misregistration=3"
SECOND_SITE = "snr=22 bundle=all awf=0.02"
BRAIN_POOLS = {
    "none": 240,
    LESIONS["ArcuateL"]: 120,
    SECOND_SITE: 45,
    **dict.fromkeys(["thinner=0.5", "blur=1 snr=24"], 70),
    **dict.fromkeys([LESIONS["FrontalAslantL"], LESIONS["CorticospinalL"], DIFFUSE], 30),
    **dict.fromkeys(["spread=2", LOST, f"{LESIONS['ArcuateL']} {MISREGISTERED}"], 24),
    MISREGISTERED: 44,
}

REVISIT, OTHER_VISIT = "session=2", "session=2 snr=24 nod=6"
PROGRESSIONS = {name: f"{REVISIT} {place} radius=16 awf=-0.04" for name, place in PLACES.items()}
REGISTERED_ANEW = f"{PROGRESSIONS['ArcuateL']} nod=6 anew=1"
PATIENTS = {name: f"{place} radius=12 awf=-0.25 deperp=0.4" for name, place in PLACES.items()}
DESIGN_POOLS = {
    "none": BRAIN_POOLS["none"],
    **dict.fromkeys([REVISIT, OTHER_VISIT], 45),
    **dict.fromkeys([*PROGRESSIONS.values(), REGISTERED_ANEW], 40),
    **dict.fromkeys(PATIENTS.values(), 25),
}

CROSSINGS = Crossings("onharmony_prisma")
NAMED = {"awf": "awf=-0.08", "da": "da=-0.3", "awf_deperp": "awf=-0.08 deperp=0.12"}
ANATOMIES = {
    "narrower bundles": "width=13",
    "a nearer ventricle": "gap=0",
    "shorter streamlines": "trim=4",
    "blur, and a lower SNR": "blur=2.4 snr=24",
}
GEOMETRIES = {"45°": "angle=45", "three-way": "third=1"}
CROSSING_POOLS = {
    "none": 1000,
    **dict.fromkeys(NAMED.values(), 540),
    **dict.fromkeys([*ANATOMIES.values(), "spread=2", "snr=22 awf=0.02 where=both"], 90),
    **dict.fromkeys(GEOMETRIES.values(), 230),
    **{f"{words} awf=-0.1": 130 for words in GEOMETRIES.values()},
    **dict.fromkeys(["loss=0.9", "loss=0.3"], 40),
}
CROSSING_DESIGN_POOLS = {
    "none": CROSSING_POOLS["none"],
    **dict.fromkeys(["session=2", "session=2 snr=22", "session=2 awf=-0.04"], 200),
    **dict.fromkeys(["awf=-0.08", "awf=-0.25 deperp=0.4"], 100),
}
OTHER_PROTOCOL = Crossings("abcd")
OTHER_POOLS = {"none": 90, **dict.fromkeys(NAMED.values(), 45)}

STRAIGHT_POOLS = {
    "onharmony_prisma": {
        "none": 150,
        **dict.fromkeys(
            ["snr=24", "awf=-0.08", "da=-0.3", "depar=-0.3", "deperp=0.12", "awf=-0.08 da=-0.3"],
            100,
        ),
    },
    "hcp_ya": {"none": 150, **dict.fromkeys(["snr=24", "awf=-0.08", "da=-0.3"], 100)},
}


def brains(work: Path) -> dict[str, list[Person]]:
    return pools(work / "people" / "brains", BRAIN_POOLS, BRAINS)


def crossings(work: Path) -> dict[str, list[Person]]:
    return pools(work / "people" / "crossings", CROSSING_POOLS, CROSSINGS)


def brain_designs(work: Path) -> dict[str, list[Person]]:
    return pools(work / "people" / "brains", DESIGN_POOLS, BRAINS)


def crossing_designs(work: Path) -> dict[str, list[Person]]:
    return pools(work / "people" / "crossings", CROSSING_DESIGN_POOLS, CROSSINGS)


def other_protocol(work: Path) -> dict[str, list[Person]]:
    return pools(work / "people" / OTHER_PROTOCOL.protocol, OTHER_POOLS, OTHER_PROTOCOL)


def straight(work: Path, protocol: str) -> dict[str, list[Person]]:
    return pools(
        work / "people" / f"straight-{protocol}", STRAIGHT_POOLS[protocol], Straight(protocol)
    )
