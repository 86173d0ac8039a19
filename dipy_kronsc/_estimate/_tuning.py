"""Every tuned constant of the default fit. docs/method.md puts them in its formulas.

Below each stands what halving and doubling it does, from benchmarks/tuning.py: the
largest change of any error on real scans, and after the semicolon on simulated ones.
Above zero is worse, and "nothing" is under 0.05%. The measures are:

brain, sagittal, uih, canon, philips, two shells
    The error on hidden volumes of those scans; "shifts" is uih with four shifts.
repeat
    The error on a repeat of the sagittal scan.
FA of 16, FA of 7
    The error of white matter's FA, from so many directions of the brain.
lost slices, lost samples
    The error on samples of uih that had weight 0.
ISBI 64/30 and the like, ISBI shifts, k-space, tiny and clean
    The error to the truth of the ISBI phantom, with those directions and that SNR.
crossings, thin bundle
    The error of the peaks in its crossings, and of the FA of a bundle one voxel wide.
kurtosis, lesion, texture 6/100 and the like
    The error of radial kurtosis, in lesions, and of the signal, on a textured phantom.
phantom, tiny mask, map
    The error of the signal, and of the noise map, under uneven, zero-filled noise.

Most of an error on hidden volumes is their own noise, so 1% is much there.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants, in the order of the stages that use them."""

    # ---- Local means, which several stages use

    # The Gaussian's standard deviation, in coarse voxels. A wider one is less noisy,
    # and mixes a bundle with its surroundings.
    local_width: float = 0.5
    # Halved: -1.2% FA of 16; +3.0% phantom.
    # Doubled: +4.0% FA of 7; -2.3% thin bundle.

    # ---- 1. Noise

    # The share of the principal components that count as noise. More hold signal too.
    quiet_share: float = 0.25
    # Halved: +0.8% lost samples; +15.7% tiny mask.
    # Doubled: +13.7% FA of 7; -6.5% map with spikes.

    # At most so many: more cost time, and the map is smooth already.
    most_quiet_channels: int = 16
    # Halved: nothing; +14.7% k-space.
    # Doubled: nothing; nothing.

    # The side, in voxels, of the cubes on half of which those components are found. It
    # must exceed the distance over which noise is shared.
    checkerboard_side: int = 4
    # Halved: +0.3% FA of 7; -2.8% tiny mask.
    # Doubled: -0.6% FA of 7; -8.7% tiny mask.

    # So many volumes, from dark to bright, stand for all in the Rician correction.
    brightness_samples: int = 6
    # Halved: +0.1% FA of 7; +0.4% ISBI 64/10.
    # Doubled: nothing; -0.7% ISBI 64/10.

    # The map's Gaussian, in coarse voxels. Parallel imaging varies about that slowly.
    noise_smoothing: float = 1.5
    # Halved: -0.9% canon; -49.4% map with gaps.
    # Doubled: +1.1% FA of 7; +99.8% map.

    # The map and its corrections depend on each other, and have settled by then.
    noise_map_rounds: int = 4
    # Halved: +1.7% FA of 7; +10.1% map.
    # Doubled: -0.1% FA of 7; -1.3% map.

    # Noise alone stays below 1 + this / sqrt(its samples) times its mean energy.
    spike_ceiling: float = 15.0
    # Halved: -0.4% uih; -5.3% map with spikes.
    # Doubled: -0.2% lost samples; +20.7% map with spikes.

    # The share of the coarse voxels, those with the most contrast, in which the leak of
    # signal into the quiet channels is measured.
    leaking_share: float = 0.2
    # Halved: +0.4% lost samples; +4.2% map with gaps.
    # Doubled: +0.4% FA of 7; +21.9% map.

    # With fewer than 12 directions, at least this share of the coarse voxels is taken
    # to be isotropic, and so free of that leak.
    isotropic_share: float = 0.05
    # Halved: nothing; +0.1% texture 9/200.
    # Doubled: nothing; nothing.

    # The quiet channels from which the correlation of neighbours is measured.
    band_channels: int = 4
    # Halved: -0.5% lost samples; +5.3% k-space.
    # Doubled: -0.1% repeat; -1.9% k-space.

    # A band of fewer spatial atoms is too small to measure, and keeps the gain 1.
    fewest_in_band: int = 32
    # Halved: +1.2% FA of 7; -7.6% tiny and clean.
    # Doubled: -0.1% canon; -2.5% crossings.

    # A volume with a greater share filled in is left out, as it would pass for a
    # channel without noise. Leaving none out triples the error of such a map.
    most_missing_in_volume: float = 0.25
    # Halved: -0.1% lost slices; nothing.
    # Doubled: -0.5% lost slices; nothing.

    # So many of a voxel's samples are used up in filling in the others.
    samples_spent: int = 12
    # Halved: nothing; -2.2% map with gaps.
    # Doubled: nothing; +6.4% map with gaps.

    # But no greater share of them than this.
    most_spent: float = 1 / 3
    # Halved: +2.1% lost samples; -0.9% map with gaps.
    # Doubled: -2.5% lost samples; nothing.

    # ---- 2. Pilot

    # lam over the noise. Three standard deviations let hardly any noise in. It is also
    # the released default of a fit with one pass.
    pilot_threshold: float = 3.0
    # Halved: -13.6% FA of 7; +45.2% k-space.
    # Doubled: +44.2% FA of 7; +63.3% thin bundle.

    # The coarse voxels on which the scales of fibre atoms are compared; for speed.
    scale_trial_voxels: int = 400
    # Halved: nothing; nothing.
    # Doubled: nothing; nothing.

    # Up to this share of missing samples, one estimate of them serves; for speed.
    little_missing: float = 0.15
    # Halved: -1.1% lost slices; nothing.
    # Doubled: nothing; nothing.

    # ---- 3. Filter

    # The voxels of a patch: enough for a covariance, and still mostly one tissue.
    patch_voxels: int = 27
    # Halved: +14.6% lost samples; +24.9% k-space.
    # Doubled: +4.5% FA of 7; +6.6% ISBI shifts.

    # With up to so many weighted volumes, a fibre hardly passes the pilot's threshold.
    # What the pilot lacks, the filter takes for noise, and white matter's FA falls.
    few_volumes: int = 16
    # Halved: +5.7% FA of 16; +6.7% crossings.
    # Doubled: +0.4% philips; +40.8% tiny mask.

    # So this share of the data is then mixed into the guide of the filter.
    data_in_guide: float = 0.3
    # Halved: +5.8% FA of 7; -4.5% ISBI 16/20.
    # Doubled: -5.8% FA of 7; +36.2% ISBI 16/20.

    # The most tilings to average. A patch of 3 x 3 x 3 has 9 that are balanced.
    tilings: int = 10
    # Halved: +1.7% lost samples; +7.1% k-space.
    # Doubled: nothing; -0.3% tiny and clean.

    # The share of them in the first round, which only guides the second; for speed.
    guide_share: float = 1 / 3
    # Halved: -0.4% FA of 7; +2.7% tiny mask.
    # Doubled: -0.1% lost samples; -1.2% crossings.

    # A component of the pilot with less energy, over the noise's, is not worth
    # filtering.
    faintest_channel: float = 0.02
    # Halved: nothing; +1.1% thin bundle.
    # Doubled: +0.1% FA of 16; +1.6% phantom.

    # At most so many are filtered, since the time goes with their square.
    most_channels: int = 48
    # Halved: +0.2% two shells; +1.5% ISBI 64/30.
    # Doubled: nothing; nothing.

    # A local mean of squared noise exceeds this multiple of its variance in few voxels.
    chance: float = 1.4
    # Halved: +0.2% FA of 16; +24.1% phantom.
    # Doubled: -0.1% FA of 7; -3.6% phantom.

    # A cube of 2 x 2 x 2 voxels whose mean has lost this many deviations is a lesion.
    spot_deviations: float = 3.0
    # Halved: +0.1% FA of 7; +10.8% phantom.
    # Doubled: nothing; -0.9% crossings.

    # The rounds of the filter when much is missing. Each costs a whole filter.
    filtered_steps: int = 6
    # Halved: +12.7% lost samples; +8.2% k-space.
    # Doubled: -6.5% lost samples; -4.5% k-space.

    # The longest gradient step between those rounds; beyond 2 they diverge.
    longest_step: float = 2.0
    # Halved: +12.4% lost samples; +38.3% k-space.
    # Doubled: nothing; +550.6% k-space.

    # ---- 4. Interpolation

    # The directions of each interpolated shell. Degree 8 needs 45.
    even_directions: int = 48
    # Halved: +0.2% uih; +2.3% tiny mask.
    # Doubled: nothing; -0.1% tiny mask.

    # With more shells the measured directions stay, since each shell would take
    # `even_directions` columns of memory. No scan of the benchmark has that many.
    most_shells: int = 3
    # Halved: nothing; nothing.
    # Doubled: nothing; nothing.

    # They also stay if a shell has fewer volumes than it takes to show degree 2.
    fewest_in_shell: int = 6
    # Halved: nothing; nothing.
    # Doubled: +54.4% canon; nothing.

    # A fibre's anisotropy is at most this many times its mean diffusivity. With few
    # directions, or motion, the likelihood alone can ask for more.
    sharpest_fibre: float = 3.0
    # Halved: +2.0% FA of 7; +25.2% tiny mask.
    # Doubled: +1.2% philips; -1.8% thin bundle.

    # Where the samples cannot tell, lean to this share of the sharpest spectrum.
    ratio_prior_centre: float = 0.5
    # Halved: +1.9% FA of 7; +2.6% phantom.
    # Doubled: -1.4% FA of 7; -0.9% thin bundle.

    # And lean this hard, against the likelihood of one voxel.
    ratio_prior_weight: float = 0.05
    # Halved: -0.5% uih; +1.1% phantom.
    # Doubled: +0.3% uih; nothing.

    # The share of the noise's variance that the filter leaves.
    noise_left: float = 0.1
    # Halved: -1.8% FA of 7; -0.9% thin bundle.
    # Doubled: +3.8% FA of 7; +1.3% tiny mask.

    # The weight of artefacts, which it leaves whole, and which harm more than white
    # noise would.
    artefact_weight: float = 2.4
    # Halved: +1.2% philips; -1.6% tiny mask.
    # Doubled: +2.9% FA of 7; +5.1% tiny mask.

    # Below this share of a voxel's mean, the process's logarithm turns linear.
    knee: float = 0.5
    # Halved: -0.6% shifts; -0.8% tiny mask.
    # Doubled: +0.8% shifts; +1.1% tiny mask.

    # The folds of the cross-validation; with fewer, too few directions are left to fit.
    folds: int = 5
    # Halved: nothing; +16.2% ISBI shifts.
    # Doubled: nothing; nothing.

    # The coarse voxels that it runs on; for speed.
    trial_voxels: int = 600
    # Halved: nothing; nothing.
    # Doubled: nothing; nothing.

    # The most contrast that a voxel gets back, over what it kept. More restores FA, and
    # noise with it.
    most_gain: float = 1.0
    # Halved: +14.8% FA of 7; +1.1% crossings.
    # Doubled: -4.2% FA of 7; +0.8% phantom.

    # ---- 5. Recoding

    # lam over the scan's noise: a little above what the filter has left.
    threshold: float = 0.5
    # Halved: -1.1% FA of 7; -5.9% tiny and clean.
    # Doubled: +5.3% FA of 7; +15.0% phantom.

    # The same with shifts, whose mean evens out what a sparser code leaves in each.
    threshold_with_shifts: float = 0.8
    # Halved: -0.2% shifts; +1.6% ISBI shifts.
    # Doubled: +0.7% shifts; -2.6% ISBI shifts.

    # For each shift and shell. It is met on a sample, so this keeps the code below 8.
    most_atoms_per_voxel: float = 7.6
    # Halved: +7.3% lost slices; -0.5% k-space.
    # Doubled: -1.4% lost slices; nothing.

    # The spatial atoms in that sample; for speed.
    sampled_atoms: int = 4000
    # Halved: nothing; nothing.
    # Doubled: nothing; nothing.

    # So many atoms are always allowed, since a few voxels have too little to share.
    always_allowed: int = 2000
    # Halved: nothing; +10.7% tiny and clean.
    # Doubled: nothing; nothing.

    # The noise that the refit expects in the filtered signal, over the scan's.
    filtered_noise: float = 0.3
    # Halved: -0.9% FA of 7; +0.8% tiny mask.
    # Doubled: +3.3% FA of 7; +3.7% thin bundle.

    # On the measured directions, the data's share in the refit. It lets some noise back
    # in, and sharpens crossings.
    data_share: float = 0.5
    # Halved: nothing; +4.7% tiny and clean.
    # Doubled: +0.3% two shells; +12.7% ISBI 64/30.

    # The noise that the refit expects in that blend.
    blend_noise: float = 0.7
    # Halved: -0.2% two shells; -9.5% tiny and clean.
    # Doubled: +0.5% two shells; +17.0% tiny and clean.

    # ---- 6. Giving back

    # The residual's energy that is left alone, over the noise's. At 2 the code's own
    # error equals the noise; less would give back more of a real scan's artefacts.
    allowed_residual: float = 1.8
    # Halved: -0.7% FA of 16; +32.8% tiny mask.
    # Doubled: nothing; nothing.

    # Above this SNR of the b0, the code's own error of about 1% begins to matter.
    clean_snr: float = 80.0
    # Halved: nothing; nothing.
    # Doubled: +0.4% lost slices; nothing.

    # With several shells it matters sooner, to the kurtosis.
    clean_snr_of_shells: float = 40.0
    # Halved: nothing; nothing.
    # Doubled: nothing; +43.6% kurtosis.

    # What is then left alone. Such a fit follows much of the noise, which hides error.
    allowed_when_clean: float = 0.6
    # Halved: -0.9% lost slices; -1.9% texture 9/200.
    # Doubled: +0.1% lost slices; +5.3% texture 9/200.

    # In deviations of the noise: a band that is missed by less needs nothing back.
    least_bias: float = 0.5
    # Halved: nothing; nothing.
    # Doubled: nothing; +43.6% kurtosis.

    # In the same: a fainter pattern is too noisy to have its amplitude measured.
    strong_pattern: float = 5.0
    # Halved: +0.2% lost samples; -3.4% kurtosis.
    # Doubled: +0.4% lost slices; +13.5% kurtosis.

    # In the same: the least prediction once the floor is removed. No scan could tell it
    # from zero, whose logarithm would throw a tensor far off.
    least_signal: float = 0.25
    # Halved: nothing; -0.2% ISBI 64/10.
    # Doubled: nothing; +6.4% ISBI 64/10.


TUNING = Tuning()
