//! The Taylor test: do finite differences approach the claimed slopes?

/// Differences are tried at 1/8 down to this power of it, which is a few units in the last place.
/// With a usual size that is a power of two, each is then added exactly.
const SMALLEST: i32 = 17;

/// The largest, over a function's outputs, of the smallest relative gap between the claimed slope
/// and a finite difference.
///
/// `function` takes a change in its input, as a multiple of that input's usual size, and `slopes`
/// are per such multiple. `sizes` are the outputs' usual sizes, beside which a slope can be too
/// small to measure. One-sided differences count too, so that a kink or the edge of a domain
/// passes if the claimed slope is that of either side.
pub(crate) fn gap(mut function: impl FnMut(f64) -> Vec<f64>, slopes: &[f64], sizes: &[f64]) -> f64 {
    let centre = function(0.0);
    // At a minimum the slope is zero, and only the curvature gives a scale.
    let up = function(1e-3);
    let down = function(-1e-3);
    let scales: Vec<_> = (0..centre.len())
        .map(|i| {
            let bend = (up[i] + down[i] - 2.0 * centre[i]).abs() / 1e-3;
            slopes[i].abs() + 1e-4 * sizes[i] + if bend.is_finite() { 1e-2 * bend } else { 0.0 }
        })
        .collect();

    let mut gaps = vec![f64::INFINITY; centre.len()];
    let mut earlier = vec![[f64::INFINITY; 3]; centre.len()];
    let largest = |gaps: &[f64]| gaps.iter().copied().fold(0.0, f64::max);
    for change in (1..=SMALLEST).map(|power| 0.125_f64.powi(power)) {
        let up = function(change);
        let down = function(-change);
        for (i, gap) in gaps.iter_mut().enumerate() {
            let forward = (up[i] - centre[i]) / change;
            let backward = (centre[i] - down[i]) / change;
            // A change lost in round-off gives a difference of zero, which proves nothing.
            let resolution = f64::EPSILON * centre[i].abs() / change;
            let differences = [0.5 * (forward + backward), forward, backward];
            for (difference, earlier) in differences.into_iter().zip(&mut earlier[i]) {
                let miss = (difference - slopes[i]).abs() + resolution;
                let miss = if miss == 0.0 { 0.0 } else { miss / scales[i] };
                // One difference can hit a wrong slope by chance, but two in a row cannot.
                let both = std::mem::replace(earlier, miss) + miss;
                *gap = gap.min(both);
            }
        }
        if largest(&gaps) < 1e-8 {
            break;
        }
    }
    largest(&gaps)
}

#[cfg(test)]
mod tests {
    use super::gap;

    #[test]
    fn the_right_slope_passes_and_a_slightly_wrong_one_does_not() {
        let exp = |change: f64| vec![change.exp()];
        assert!(gap(exp, &[1.0], &[1.0]) < 1e-8);
        assert!(gap(exp, &[1.001], &[1.0]) > 1e-4);
        assert!(gap(exp, &[0.0], &[1.0]) > 1.0);
    }

    #[test]
    fn either_side_of_a_kink_passes() {
        let ramp = |change: f64| vec![change.max(0.0)];
        assert!(gap(ramp, &[1.0], &[1.0]) < 1e-8);
        assert!(gap(ramp, &[0.0], &[1.0]) < 1e-8);
        assert!(gap(ramp, &[2.0], &[1.0]) > 0.1);
    }
}
