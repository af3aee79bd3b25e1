"""The columns of each output table, in order, with the descriptions for its JSON sidecar."""

# Each bundle's profile.tsv. group_tracts.tsv has the same columns, after `FIT_COLUMNS`.
PROFILE_COLUMNS = {
    "bundle": "The bundle's name",
    "node": "The position along the bundle, from 0 to 99, rising along its main RAS axis",
    "parameter": "The parameter, in the units of its map",
    "mean": "The posterior mean of the fiber that follows the bundle, averaged over streamlines",
    "low": "The lower bound of that fiber's highest density region, averaged over streamlines",
    "high": "The upper bound of that fiber's highest density region, averaged over streamlines",
    "voxel_mean": "The same average over all fibers at those points, as a voxel map would give",
    "streamlines": "How many streamlines have a trusted fiber along them here",
    "voxels": "How many different voxels the streamlines pass through here",
    **{axis: f"The node's mean {axis} in scanner RAS, in mm" for axis in "xyz"},
}

# bundles.tsv
BUNDLE_COLUMNS = {
    "bundle": "The bundle's name",
    "inside": "The share of its points that lie in a usable voxel of the mask; n/a if it is empty",
    "followed": "The share of those where a fiber lies within 35 degrees of it; n/a if it was "
    "skipped",
    "agreement": "The mean of P2(cosine) between it and the fibers at those points, weighted by "
    "zin: 1 if all run along it, and 0 by chance",
    "moved": "The mean distance in mm by which an atlas's bundle was moved onto the scan's fibers; "
    "n/a if the bundles were used as given",
}

# volumes.tsv
VOLUME_COLUMNS = {
    "volume": "Its place in the input, from 0; merged series count on",
    "b": "Its b-value, in s/mm^2",
    "gain": "Its gain over the series' typical one, where a step or a drift was found",
    "outliers": "The share of the voxels in which it is blank or in an outlying slice",
    "action": "What was done: none, scaled, slices replaced (and scaled), or left out",
}

# The first columns of each group table that lists the fits.
FIT_COLUMNS = {
    "participant_id": "The subject",
    "session_id": "The session",
    "scan": "The scan's entities",
    "model": "The tissue model",
}

# group_changes.tsv
CHANGE_COLUMNS = {
    "contrast": "The column, with its two levels if it has any: the first less the second. An x "
    "joins it to an interaction's column, or to two sessions",
    "bundle": "The bundle's name, or all for a finding in the whole brain",
    "first_node": "The stretch's first node",
    "last_node": "Its last node",
    "p": "By the wild bootstrap, with the family-wise error held over all bundles and stretches",
    "parameter": "A change that could explain the difference; none is none of them alone",
    "probability": "That it is this change. A stretch's probabilities sum to one",
    "effect": "Its amount in the stretch's core if it is, in true units: between the levels, or "
    "for a unit of the column",
    "low": "The lower bound of the amount's 95% interval",
    "high": "The upper bound of that interval",
    "finding": "Its number, which stretches with one cause share; n/a for the best stretch of a "
    "bundle that has no finding",
    "kind": "diffuse: most bundles differ alike. focal: this stretch differs beyond that. "
    "anatomy: partial volume, blur or a shift would explain it",
    **{axis: f"The {axis} of the stretch's middle, in RAS mm" for axis in "xyz"},
    "space": "The template of x, y and z, or else the scan in whose space they are",
}

# group_cases.tsv
CASE_COLUMNS = {
    "participant_id": "The person of the first level who is compared with all of the second",
    **CHANGE_COLUMNS,
    "p": "By rank among the controls, each left out in turn, with the error held over all of this "
    "person's bundles and stretches. For research: it is no diagnosis",
}

# group_values.tsv
VALUE_COLUMNS = {
    **{name: CHANGE_COLUMNS[name] for name in ("contrast", "finding", "kind", "bundle")},
    **{name: CHANGE_COLUMNS[name] for name in ("first_node", "last_node")},
    "participant_id": FIT_COLUMNS["participant_id"],
    "level": "Their level of the contrast, or their number in its column",
    "change": "The likeliest change, in whose units the value is",
    "value": "Their amount of that change, adjusted for the covariates, from the second level's "
    "mean, or from no change, or else from the study's mean. An interaction's lacks both main "
    "effects. The stretch was chosen for its difference, so do not test it again",
}
