"""Every recorded run, and every recorded refusal.

A string is a command line, which is run as typed and as the matching call in Python. A function
does what only Python can. Both run in a folder that holds the files of `inputs`.
"""

import numpy as np

import gpuscan
from tests.released import inputs

KNOWN = "--noise-sd 1 --noise-fwhm 0"
SIMULATE = "--inference simulation --draws 39"
TILES = "--fwhm 3:6 --memory 2M"
BOX = "--region 0:100,0:80"
# These give the released statistics.
PLAIN = "--kernel gaussian"
STUDENT = f"{PLAIN} --variance voxel"
STUDY = "group study.npy --design study.csv"
RESIDUALS = f"scan first-level.npy --residuals residuals.npy {PLAIN}"


def _reused(names, mask=None, **options):
    def run(backend):
        scanner = gpuscan.Scanner(mask, backend=backend, **options)
        return [scanner.scan(np.load(f"{name}.npy")) for name in names.split()]

    return run


def _nibabel_image(backend):
    image = inputs.nifti(inputs.noise("memory", inputs.VOLUME) + 4 * inputs.spots(inputs.VOLUME))
    widths = ((4, 4, 6), (10, 10, 15))
    return gpuscan.scan(image, mask=inputs.ball(inputs.VOLUME, 9), fwhm=widths, backend=backend)


def _array_on_masks_grid(backend):
    image = inputs.noise("placed", inputs.VOLUME) + 4 * inputs.spots(inputs.VOLUME)
    return gpuscan.scan(image, mask="mask.nii", fwhm=(6, 12), backend=backend)


def _group_of_arrays(backend):
    images, design = list(np.load("study.npy")), {"group": ["a", "b"] * 7}
    return gpuscan.group(
        images,
        design=design,
        contrast="b - a",
        draws=99,
        backend=backend,
        kernel="gaussian",
        variance="voxel",
    )


def _events_of_array(backend):
    points = np.loadtxt("points.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    return gpuscan.events(points, region=((0, 100), (0, 80)), sigma=(3, 6), backend=backend)


RUNS = {
    "map-z": "scan z.nii",
    "map-z-mask": "scan z.nii --mask mask.nii --fwhm 3:14 --underlay anatomy.nii",
    "map-z-resampled-mask": "scan z.nii --mask coarse-mask.nii --fwhm 8,8,9:12,12,18",
    "map-t": "scan t.nii --fwhm 4:12 --tail positive",
    "map-t-given": "scan smooth.npy --stat t --df 40 --p-rule ec --alpha 0.01",
    "map-unmarked": "scan unmarked.nii --fwhm 8:14 --scales 3",
    "map-sheet": "scan z.nii --mask sheet.nii --noise-fwhm 4.7,4.7,7",
    "map-shell": "scan z.nii --mask shell.nii --fwhm 8:14",
    "map-white": "scan white.npy",
    "map-null": "scan null.npy",
    "map-known": f"scan white.npy {KNOWN} --sigma 1:4 --save-fields",
    "map-known-smooth": "scan smooth.npy --noise-sd 1 --noise-fwhm 2.8,4.2 --mask disc.npy",
    "map-smooth": "scan smooth.npy --tail negative",
    "map-series": "scan series.npy --fwhm 2:30",
    "map-anisotropic": "scan white.npy --spacing 0.5,1.5 --fwhm 3:9",
    "map-one-width": "scan white.npy --fwhm 5",
    "map-holes": "scan holes.npy --mask ones.npy",
    "map-mask-none": "scan holes.npy --mask none --noise-sd 1",
    "map-clipped": "scan clipped.npy",
    "map-uneven": "scan uneven.npy --noise-fwhm 0",
    "map-background-number": "scan offset.npy --background 10",
    "map-background-file": "scan sloped.npy --background ramp.npy",
    "map-close-pair": f"scan pair.npy {KNOWN} --fwhm 2:20",
    "map-undersampled": f"scan white.npy {KNOWN} --fwhm 1",
    "map-frame": "scan movie.npy --axes TYX --frame 3",
    "map-simulation": f"scan white.npy {KNOWN} --fwhm 3:8 {SIMULATE} --seed 3",
    "map-simulation-smooth": f"scan smooth.npy --mask disc.npy --fwhm 5:9 {SIMULATE}",
    "map-nibabel": _nibabel_image,
    "map-placed-by-mask": _array_on_masks_grid,
    "picture": "scan cells.tif",
    "picture-saturated": "scan saturated.tif --fwhm 2:6",
    "picture-dark": "scan dark.tif --fwhm 3:8 --tail negative --background local",
    "picture-grainy": "scan grainy.tif --mask none --fwhm 3:9",
    "picture-known": f"scan offset.npy {KNOWN} --mask disc.npy --save-fields",
    "picture-volume": "scan pet.nii --fwhm 6:12",
    "picture-series": "scan series.npy --background local --tail both",
    "picture-whole-numbers": "scan whole.tif --noise-sd 5 --fwhm 3:8 --tail both",
    "picture-simulation": f"scan offset.npy --fwhm 3:7 {SIMULATE}",
    "poisson": "scan counts.npy --noise poisson --save-fields",
    "poisson-rate": "scan deficit.npy --noise poisson --background 12 --tail both",
    "poisson-model": "scan photons.fits --noise poisson --background model.fits",
    "poisson-exposure": "scan photons.fits --noise poisson --exposure exposure.fits --psf-fwhm 3",
    "poisson-rate-exposure": "scan photons.fits --noise poisson --exposure exposure.fits "
    "--background 0.002 --mask disc.npy",
    "poisson-model-exposure": "scan photons.fits --noise poisson --background model.fits "
    "--exposure exposure.fits --fwhm 4",
    "poisson-coarse-model": "scan decays.nii --noise poisson --background coarse-rate.nii "
    "--fwhm 6:12",
    "poisson-blank-rim": "scan chip.npy --noise poisson",
    "poisson-sparse": "scan sparse.npy --noise poisson",
    "poisson-overdispersed": "scan lumpy.npy --noise poisson",
    "poisson-simulation": f"scan counts.npy --noise poisson --fwhm 3:8 {SIMULATE}",
    "poisson-simulation-model": "scan photons.fits --noise poisson --background model.fits "
    f"--fwhm 3:8 {SIMULATE}",
    "bernoulli": "scan defects.npy --noise bernoulli",
    "bernoulli-given": "scan defects.npy --noise bernoulli --background 0.1 --tail both "
    "--mask disc.npy",
    "bernoulli-simulation": f"scan defects.npy --noise bernoulli --fwhm 3:8 {SIMULATE}",
    "residuals": f"{RESIDUALS} --stat t --df 20 --save-fields",
    "residuals-z": f"{RESIDUALS} --stat z --df 20 --fwhm 4",
    "residuals-fewer": f"{RESIDUALS} --stat t --df 60 --fwhm 3:6",
    "residuals-unstated": RESIDUALS,
    "scanner-known": _reused("white null white", "disc.npy", noise_sd=1, noise_fwhm=0),
    "scanner-mixed": _reused("white smooth offset holes", fwhm=(5, 10)),
    "scanner-counts": _reused("counts deficit", noise="poisson", fwhm=(3, 8)),
    "tiles-map": f"scan wide.npy --mask wide-mask.npy {TILES}",
    "tiles-some-empty": "scan wide.npy --mask wide-corner.npy --fwhm 3:4 --memory 1M",
    "tiles-t": f"scan wide.npy --stat t --df 30 --background 0.1 {TILES}",
    "tiles-picture": "scan wide-cells.tif --fwhm 3:5 --memory 4M",
    "tiles-poisson": f"scan wide-counts.npy --noise poisson --exposure wide-ramp.npy {TILES}",
    "tiles-bernoulli": f"scan wide-defects.npy --noise bernoulli {TILES}",
    "group-one-sample": f"group task.npy --draws 199 --seed 2 {PLAIN}",
    "group-ec": f"group task.npy --inference ec --save-fields {PLAIN}",
    "group-volumes": f"group s0*.nii --fwhm 7:12 --draws 99 --tail positive {PLAIN}",
    "group-exact": f"group few.npy --tail positive --noise-fwhm 0 --fwhm 2:6 --alpha 0.2 {PLAIN}",
    "group-too-few-draws": f"group few.npy --variance pooled {PLAIN}",
    "group-many": f"group many.npy --fwhm 4 {PLAIN}",
    "group-unequal": f"group unequal.npy --inference ec {PLAIN}",
    "group-paired": f"group task.npy --minus rest.npy --draws 99 {PLAIN}",
    "group-scaled": "group flow.npy --minus baseline.npy --global-scaling --variance pooled",
    "group-two-sample": f"group task.npy --versus rest.npy --draws 99 --spacing 2,3 {STUDENT}",
    "group-two-sample-exact": f"group few.npy --versus four.npy --fwhm 4 --alpha 0.01 {STUDENT}",
    "group-patchy": f"group patchy.npy --variance pooled --inference ec --fwhm 4:6 {PLAIN}",
    "group-factors": f"{STUDY} --contrast 'patients - controls' --draws 99 {STUDENT}",
    "group-covariate": f"{STUDY} --contrast age --columns group,age --inference ec {PLAIN}",
    "group-matrix": "group study.npy --design matrix.csv --contrast '(b - a)/2' --inference ec "
    + STUDENT,
    "group-matched": "group s0*.nii --design files.csv --contrast mean --fwhm 8 --draws 99",
    "group-arrays": _group_of_arrays,
    "events": "events points.csv",
    "events-rate": f"events points.csv {BOX} --background 0.075 --tail both --save-fields",
    "events-polygon": "events points.csv --region county.csv --fwhm 6:18",
    "events-mask": "events points.csv --region land.npy --fwhm 6:18",
    "events-density": f"events points.csv {BOX} --background population.npy",
    "events-controls": "events points.csv --mark status --case ill",
    "events-relabelled": f"events points.csv --mark status --case ill --fwhm 12:24 {SIMULATE}",
    "events-simulation": f"events repeats.csv --columns east,north --fwhm 8:16 {SIMULATE}",
    "events-density-draws": f"events points.csv --background population.npy --fwhm 12 {SIMULATE}",
    "events-coded": "events coded.csv --mark code --case 1 --fwhm 20 --tail both",
    "events-sky": "events sources.csv --background exposure.fits --fwhm 0.04:0.08",
    "events-times": "events times.csv --columns x",
    "events-space": "events space.csv --fwhm 8:14",
    "events-earth": "events earth.csv --region country.csv",
    "events-band": "events band.csv --region 5:175,-20:20",
    "events-array": _events_of_array,
    "boxes": "windows bar.npy --size 1:14",
    "boxes-series": "windows series.npy --size 1:30 --noise-sd 1 --background 0",
    "boxes-volume": "windows z.nii --size 3:4 --mask mask.nii --noise-sd 4 --inference formula",
    "boxes-background": f"windows sloped.npy --size 3:6 --background ramp.npy {SIMULATE}",
    "boxes-channels": "windows bar.npy --also bar-green.npy --size 4,6:10,14",
    "boxes-poisson": "windows bar-counts.npy --noise poisson --size 6:12",
    "boxes-poisson-model": "windows photons.fits --noise poisson --background model.fits "
    "--size 3:6 --draws 39",
    "boxes-bernoulli": "windows bar-binary.npy --size 6:9 --draws 39",
    "lines": "windows line.npy --shape line",
    "lines-poisson": f"windows line-counts.npy --shape line --noise poisson --size 4 {SIMULATE}",
    "lines-bernoulli": "windows line-binary.npy --shape line --background 0.1 --mask line-mask.npy",
    "points-box": f"windows points.csv --size 12,10 {BOX}",
    "points-disc": "windows points.csv --shape disc --size 10 --region county.csv --draws 19",
    "points-marks": "windows points.csv --size 12,12 --mark anomaly --tail both --background 0.08",
    "points-lack": f"windows points.csv --size 25,25 {BOX} --tail negative --draws 39",
    "points-cylinder": "windows earth.csv --shape cylinder --columns lon,lat,day --size 3,60 "
    "--inference formula",
    "batch": "batch white.npy null.npy cells.tif z.nii broken.tif --jobs 1 --correction holm",
    "batch-stack": f"batch movie.npy {KNOWN} --fwhm 3:8 --jobs 1 --correction fdr --save-maps",
    "batch-counts": "batch counts.npy deficit.npy --noise poisson --jobs 1 --no-report",
    "demo": "demo",
    "threshold": "threshold --hemisphere 70 --sigma 2.87:14.3 --tail positive --p-rule ec",
    "threshold-resels": "threshold --resels 7,42.963,269.409,467.076 --df 84 --height 5",
    "threshold-mask": "threshold --mask mask.nii --fwhm 6,6,9:24,24,36",
    "threshold-sphere": "threshold --sphere-surface 50 --fwhm 8",
    "threshold-poisson": "threshold --box 200,200 --sigma 1:4 --noise poisson --background 0.1",
    "power": "power --ball 50 --fwhm 7:34 --amplitude 5",
    "power-amplitude": "power --volumes 1,200,10000 --fwhm 4:16 --signal-fwhm 6 --power 0.8",
    "power-subjects": "power --box 80,80 --fwhm 6:18 --effect 1.2 --power 0.8",
    "power-pooled": "power --box 80,80 --fwhm 6:18 --effect 1.2 --subjects 16 --variance pooled",
    "calibrate": f"calibrate --box 32,32 --fwhm 3:9 {KNOWN} --runs 40 --height 4 --draws 50",
    "calibrate-map": "calibrate smooth.npy --fwhm 5:8 --runs 20",
    "calibrate-t": "calibrate t.nii --mask mask.nii --fwhm 8 --runs 4",
    "calibrate-picture": "calibrate offset.npy --fwhm 3:6 --runs 10",
    "calibrate-counts": "calibrate --ball 6 --noise poisson --background 2 --fwhm 3:5 --runs 20",
}

ALSO_ON_CUDA = (
    "map-one-width",
    "map-smooth",
    "picture-series",
    "poisson-model",
    "group-ec",
    "events-times",
    "boxes-poisson",
)

REFUSALS = [
    "scan missing.nii",
    "scan zeros.npy",
    "scan ones.npy",
    "scan ones.npy --background 0",
    "scan tiny.npy",
    "scan f.nii --tail both",
    "scan white.npy --mask zeros.npy",
    "scan white.npy --mask mask.nii",
    "scan white.npy --fwhm 3:9 --sigma 1:3",
    "scan white.npy --fwhm 9:3",
    "scan white.npy --fwhm 3-9",
    "scan white.npy --fwhm 3:900",
    "scan white.npy --fwhm 3,3,3:9,9,9",
    "scan white.npy --fwhm 3:9 --scales 1",
    "scan smooth.npy --fwhm 1:2",
    "scan white.npy --alpha 1.5",
    "scan white.npy --spacing 0,1",
    "scan white.npy --memory lots",
    "scan white.npy --noise-sd 0",
    "scan white.npy --noise-fwhm 5000",
    "scan white.npy --stat t",
    "scan white.npy --stat z --df 10",
    "scan white.npy --exposure ramp.npy",
    "scan white.npy --psf-fwhm 3",
    "scan white.npy --inference permutation",
    "scan white.npy --inference simulation --draws 1",
    "scan white.npy --noise cauchy",
    "scan white.npy --tail up",
    "scan white.npy --save-fields",
    "scan white.npy --underlay ramp.npy",
    "scan white.npy --output .",
    "scan white.npy --noise poisson",
    "scan counts.npy --noise poisson --noise-sd 1",
    "scan counts.npy --noise poisson --noise-fwhm 2",
    "scan counts.npy --noise poisson --stat z",
    "scan counts.npy --noise poisson --df 5",
    "scan counts.npy --noise poisson --background local",
    "scan counts.npy --noise poisson --background 0",
    "scan counts.npy --noise poisson --background zeros.npy",
    "scan counts.npy --noise poisson --exposure white.npy",
    "scan zeros.npy --noise poisson",
    "scan counts.npy --noise bernoulli",
    "scan defects.npy --noise bernoulli --background ramp.npy",
    "scan defects.npy --noise bernoulli --background 2",
    "scan defects.npy --noise bernoulli --exposure ramp.npy",
    f"scan wide.npy {TILES} {SIMULATE}",
    f"scan wide.npy {TILES} --save-fields --output refused",
    f"{RESIDUALS} --noise-sd 1",
    f"{RESIDUALS} --noise poisson",
    f"{RESIDUALS} --background local",
    f"{RESIDUALS} --inference simulation",
    "scan first-level.npy --residuals unequal.npy --stat t --df 60",
    "scan first-level.npy --residuals baseline.npy",
    "scan z.nii --residuals t.nii",
    "group s00.nii",
    "group s00.nii s01.nii s00.nii",
    "group s00.nii s01.nii s02.nii --inference ec",
    "group task.npy --inference simulation",
    "group task.npy --variance robust",
    "group task.npy --versus rest.npy --minus rest.npy",
    "group task.npy --minus few.npy",
    "group task.npy --minus task.npy",
    "group task.npy --columns age",
    "group task.npy --global-scaling --minus rest.npy",
    "group task.npy --design study.csv --contrast age",
    STUDY,
    f"{STUDY} --contrast height",
    f"{STUDY} --contrast 'age ** patients'",
    "group study.npy --design matrix.csv --contrast a",
    "events points.csv --mark status",
    "events points.csv --mark status --case dead",
    "events points.csv --mark status --case ill --background 1",
    "events points.csv --background local",
    "events points.csv --columns x,height",
    "events points.csv --region 0:100",
    "events points.csv --region 100:0,0:80",
    "events points.csv --region 200:300,0:80",
    "events points.csv --fwhm 5:500",
    "events points.csv --fwhm 0.001:5",
    "events space.csv --region county.csv",
    "events space.csv --coordinates lonlat --columns x,y,z",
    "windows bar.npy --background local",
    "windows bar.npy --size 2:500",
    "windows bar.npy --size 1.5:4",
    "windows bar.npy --inference simulation --draws 5",
    "windows bar.npy --noise poisson",
    "windows bar.npy --also bar-green.npy --tail positive",
    "windows bar.npy --also bar.npy",
    "windows bar-counts.npy --noise poisson --noise-sd 1",
    "windows bar-binary.npy --background ramp.npy",
    "windows ones.npy",
    "windows z.nii --shape line",
    "windows line.npy --shape line --size 2:4",
    "windows counts.npy --shape line --noise poisson --background ramp.npy",
    "windows points.csv",
    "windows points.csv --shape line",
    "windows points.csv --shape cylinder --size 5,5",
    "windows points.csv --size 500,500",
    "windows points.csv --size 9,9 --mask disc.npy",
    "windows points.csv --size 9,9 --noise gaussian",
    "windows points.csv --size 9,9 --tail negative --inference formula",
    "batch white.npy --resume --overwrite --output refused",
    "batch white.npy --correction bonferroni",
    "batch white.npy --noise poisson --noise-sd 1",
    "threshold --fwhm 6",
    "threshold --ball 50",
    "threshold --ball 50 --box 9,9 --fwhm 6",
    "threshold --ball 50 --fwhm 6 --noise poisson",
    "threshold --ball 50 --fwhm 6 --stat t",
    "power --ball 50 --fwhm 6:12",
    "calibrate --fwhm 3:6",
    "calibrate --box 20,20 --noise poisson",
    "batch white.npy --resume",
    "events points.csv --coordinates lonlat --columns y,x",
    "threshold --ball 50 --fwhm 6 --noise poisson --background 1 --df 5",
    "report missing",
]
