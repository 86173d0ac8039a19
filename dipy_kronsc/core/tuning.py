"""The tuned constants of the default fit's stages, each with its reason.

benchmarks/tuning.py measures what halving and doubling each of them does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants, in the order of the stages that use them."""

    # ---- Local means, which several stages use

    # The Gaussian's standard deviation, in coarse voxels. A wider one is less noisy,
    # and mixes a bundle with its surroundings.
    local_width: float = 0.5

    # ---- 1. Noise

    # The share of the principal components that count as noise. More hold signal too.
    noise_component_share: float = 0.25

    # At most so many: more cost time, and the map is smooth already.
    most_noise_components: int = 16

    # The side, in voxels, of the cubes on half of which those components are found. It
    # must exceed the distance over which noise is shared.
    checkerboard_side: int = 4

    # So many volumes, from dark to bright, stand for all in the Rician correction.
    brightness_samples: int = 6

    # The map's Gaussian, in coarse voxels. Parallel imaging varies about that slowly.
    noise_smoothing: float = 1.5

    # The map and its corrections depend on each other, and have settled by then.
    noise_map_rounds: int = 4

    # Noise alone stays below 1 + this / sqrt(its samples) times its mean energy.
    spike_ceiling: float = 15.0

    # The share of the coarse voxels, those with the most contrast, in which the leak of
    # signal into the noise components is measured.
    leaking_share: float = 0.2

    # With fewer than 12 directions, at least this share of the coarse voxels is taken
    # to be isotropic, and so free of that leak.
    isotropic_share: float = 0.05

    # The noise components from which the correlation of neighbours is measured.
    band_components: int = 4

    # A band of fewer spatial atoms is too small to measure, and keeps the gain 1.
    fewest_in_band: int = 32

    # A volume with a greater share filled in is left out, as it would pass for a
    # component without noise. Leaving none out triples the error of such a map.
    most_missing_in_volume: float = 0.25

    # So many of a voxel's samples are used up in filling in the others.
    samples_spent: int = 12

    # But no greater share of them than this.
    most_spent: float = 1 / 3

    # A small mask takes the noise around it, if its own is this many times as high.
    clearly_higher: float = 1.4

    # ---- 2. Pilot

    # lam over the noise. Three standard deviations let hardly any noise in. It is also
    # the default of a fit with one pass.
    pilot_threshold: float = 3.0

    # The coarse voxels on which the scales of fibre atoms are compared; for speed.
    scale_trial_voxels: int = 400

    # Up to this share of missing samples, one estimate of them serves; for speed.
    little_missing: float = 0.15

    # ---- 3. Filter

    # The voxels of a patch: enough for a covariance, and still mostly one tissue.
    patch_voxels: int = 27

    # With up to so many weighted volumes, a fibre hardly passes the pilot's threshold.
    # What the pilot lacks, the filter takes for noise, and white matter's FA falls.
    few_volumes: int = 16

    # So this share of the data is then mixed into the guide of the filter.
    data_in_guide: float = 0.3

    # The most tilings to average. A patch of 3 x 3 x 3 has 9 that are balanced.
    tilings: int = 10

    # The share of them in the first round, which only guides the second; for speed.
    guide_share: float = 1 / 3

    # A component of the pilot with less energy, over the noise's, is not worth
    # filtering.
    faintest_component: float = 0.02

    # At most so many are filtered, since the time goes with their square.
    most_signal_components: int = 48

    # The rounds of the filter when much is missing. Each costs a whole filter.
    filtered_steps: int = 6

    # The longest gradient step between those rounds; beyond 2 they diverge.
    longest_step: float = 2.0

    # ---- 4. Interpolation

    # The directions of each interpolated shell. Degree 8 needs 45.
    even_directions: int = 48

    # With more shells the measured directions stay, since each shell would take
    # `even_directions` columns of memory. No scan of the benchmark has that many.
    most_shells: int = 3

    # They also stay if a shell has fewer volumes than it takes to show degree 2.
    fewest_in_shell: int = 6

    # A fibre's anisotropy is at most this many times its mean diffusivity. With few
    # directions, or motion, the likelihood alone can ask for more.
    sharpest_fibre: float = 3.0

    # Where the samples cannot tell, lean to this share of the sharpest spectrum.
    ratio_prior_centre: float = 0.5

    # And lean this hard, against the likelihood of one voxel.
    ratio_prior_weight: float = 0.05

    # The share of the noise's variance that the filter leaves.
    noise_left: float = 0.1

    # The weight of artefacts, which it leaves whole, and which harm more than white
    # noise would.
    artefact_weight: float = 2.4

    # Below this share of a voxel's mean, the process's logarithm turns linear.
    knee: float = 0.5

    # The folds of the cross-validation; with fewer, too few directions are left to fit.
    folds: int = 5

    # The coarse voxels that it runs on; for speed.
    trial_voxels: int = 600

    # ---- 5. Debiasing

    # The power of a voxel's anisotropy, over its noise's, at which its own amplitude
    # counts as much as its neighbours'. With more, white matter's FA falls as the noise
    # grows; with less, it rises, and each voxel's error with it.
    clear_anisotropy: float = 3.0

    # The bounds of the stretch. Beyond them the denoised signal has no direction to
    # speak of, and only noise would grow.
    least_stretch: float = 0.5
    most_stretch: float = 3.0

    # The most by which it may change the logarithm, as a root mean square. More is an
    # artefact in a dark voxel, and the exponential would magnify it.
    most_change: float = 0.3

    # A misfit that exceeds the noise's by so many deviations comes of an artefact.
    misfit_deviations: float = 1.5

    # ---- 6. Recoding

    # lam over the scan's noise: a little above what the filter has left.
    threshold: float = 0.5

    # The same with shifts, whose mean evens out what a sparser code leaves in each.
    threshold_with_shifts: float = 0.8

    # For each shift and shell. It is met on a sample, so this keeps the code below 8.
    most_atoms_per_voxel: float = 7.6

    # The spatial atoms in that sample; for speed.
    sampled_atoms: int = 4000

    # So many atoms are always allowed, since a few voxels have too little to share.
    always_allowed: int = 2000

    # The weight of the differences between the shells' means. With 1, a noisy scan
    # loses a fifth of the contrast in kurtosis between white and grey matter.
    decay_weight: float = 3.0

    # The noise that the refit expects in the filtered signal, over the scan's.
    filtered_noise: float = 0.3

    # On the measured directions, the data's share in the refit. It lets some noise back
    # in, and sharpens crossings.
    data_share: float = 0.5

    # The noise that the refit expects in that blend.
    blend_noise: float = 0.7

    # ---- 7. Restoration

    # The residual's energy that is left alone, over the noise's. At 2 the code's own
    # error equals the noise; less would restore more of a real scan's artefacts.
    allowed_residual: float = 1.8

    # Above this SNR of the b0, the code's own error of about 1% begins to matter.
    clean_snr: float = 80.0

    # It does if it misses a shell's amplitudes by so many deviations of the noise.
    least_miss: float = 0.5

    # What is then left alone. Such a fit follows much of the noise, which hides error.
    allowed_when_clean: float = 0.6

    # The least prediction once the floor is removed, over its noise. No scan could tell
    # it from zero, whose logarithm would throw a tensor far off.
    least_signal: float = 0.25


TUNING = Tuning()
