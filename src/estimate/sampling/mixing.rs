//! How well chains have mixed, by the rank-normalised measures of Vehtari and others (2021).

use statrs::distribution::{ContinuousCDF, Normal};

use crate::linalg::long_dot;

#[derive(Clone, Copy)]
pub(super) struct Mixing {
    /// The larger of the split R-hat of the draws and of their distances from the median. It is infinite for
    /// draws that never change.
    pub r_hat: f64,
    /// The effective sample size of the bulk,
    pub ess: f64,
    /// and the smaller of those of the 5% and the 95% point.
    pub tail_ess: f64,
}

pub(super) fn mixing(chains: &[Vec<f64>]) -> Mixing {
    let length = chains[0].len() / 2;
    let halves = Vec::from_iter(
        chains
            .iter()
            .flat_map(|chain| chain[..length].iter().chain(&chain[chain.len() - length..]))
            .copied(),
    );
    let [low, median, high] = quantiles(&halves, [0.05, 0.5, 0.95]);
    let size_of = |is_in_tail: &dyn Fn(f64) -> bool| {
        effective_size(
            &Vec::from_iter(halves.iter().map(|&value| f64::from(is_in_tail(value)))),
            length,
        )
    };
    let tail_ess = size_of(&|value| value <= low).min(size_of(&|value| value >= high));
    let folded = Vec::from_iter(halves.iter().map(|value| (value - median).abs()));
    let [scores, folded] = [halves, folded].map(|values| normal_scores(&values));
    let r_hat = |values: &[f64]| {
        let (within, whole) = variances(values, length);
        if within > 0.0 { (whole / within).sqrt() } else { f64::INFINITY }
    };
    Mixing {
        r_hat: r_hat(&scores).max(r_hat(&folded)),
        ess: effective_size(&scores, length),
        tail_ess,
    }
}

pub(super) fn quantiles<const N: usize>(values: &[f64], shares: [f64; N]) -> [f64; N] {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    shares.map(|share| {
        let place = share * (sorted.len() - 1) as f64;
        let [below, above] = [place.floor(), place.ceil()].map(|index| sorted[index as usize]);
        below + place.fract() * (above - below)
    })
}

fn normal_scores(values: &[f64]) -> Vec<f64> {
    let mut order = Vec::from_iter(0..values.len());
    let mut scores = vec![0.0; values.len()];
    let mut below = 0;
    order.sort_unstable_by(|&a, &b| values[a].total_cmp(&values[b]));
    for tied in order.chunk_by(|&a, &b| values[a] == values[b]) {
        let rank = below as f64 + 0.5 * (tied.len() + 1) as f64;
        let score = Normal::standard().inverse_cdf((rank - 0.375) / (values.len() as f64 + 0.25));
        for &index in tied.iter() {
            scores[index] = score;
        }
        below += tied.len();
    }
    scores
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub(crate) fn variance(values: &[f64]) -> f64 {
    let mean = mean(values);
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() - 1) as f64
}

/// The variance within chains of this `length`, and with that between them.
fn variances(values: &[f64], length: usize) -> (f64, f64) {
    let [means, variances] =
        [mean, variance].map(|of| Vec::from_iter(values.chunks(length).map(of)));
    (mean(&variances), mean(&variances) * (1.0 - 1.0 / length as f64) + variance(&means))
}

/// By Geyer's (1992) initial monotone sequence of pairs of autocorrelations.
fn effective_size(values: &[f64], length: usize) -> f64 {
    let (within, whole) = variances(values, length);
    if within <= 0.0 {
        return 0.0;
    }
    let centred = Vec::from_iter(values.chunks(length).flat_map(|chain| {
        let mean = mean(chain);
        chain.iter().map(move |value| value - mean)
    }));
    let correlation = |lag: usize| {
        let products: f64 = centred
            .chunks(length)
            .map(|chain| long_dot(&chain[..length - lag], &chain[lag..]))
            .sum();
        if lag == 0 { 1.0 } else { 1.0 - (within - products / values.len() as f64) / whole }
    };
    let pairs = (0..length / 2)
        .map(|pair| correlation(2 * pair) + correlation(2 * pair + 1))
        .take_while(|pair| *pair > 0.0);
    let sum: f64 = pairs
        .scan(f64::INFINITY, |least, pair| {
            *least = least.min(pair);
            Some(*least)
        })
        .sum();
    let count = values.len() as f64;
    count / (2.0 * sum - 1.0).max(1.0 / count.log10())
}

#[cfg(test)]
mod tests {
    use super::{Mixing, mixing};
    use crate::random::Normals;

    fn autoregressive(stream: u64, memory: f64, offset: f64, sd: f64) -> Vec<f64> {
        let mut normals = Normals::new(1, stream);
        let mut value = 0.0;
        let next = |_| {
            value = memory * value + normals.next();
            offset + sd * value
        };
        (0..10_000).map(next).collect()
    }

    #[test]
    fn an_autoregressive_chain_has_its_known_size() {
        let Mixing { r_hat, ess, .. } =
            mixing(&Vec::from_iter((0..4).map(|stream| autoregressive(stream, 0.8, 0.0, 1.0))));
        assert!(r_hat < 1.005 && (ess / (40_000.0 * 0.2 / 1.8) - 1.0).abs() < 0.1, "{r_hat} {ess}");
    }

    #[test]
    fn a_chain_that_only_mirrors_itself_has_small_tails() {
        let mirrored = |stream| {
            let slow = autoregressive(stream, 0.99, 0.0, 1.0)
                .into_iter()
                .zip([1.0, -1.0].into_iter().cycle());
            Vec::from_iter(slow.map(|(value, sign)| value * sign))
        };
        let Mixing { ess, tail_ess, .. } = mixing(&[mirrored(0), mirrored(1)]);
        assert!(ess > 10_000.0 && tail_ess < 2000.0, "{ess} {tail_ess}");
        let independent =
            mixing(&[autoregressive(0, 0.0, 0.0, 1.0), autoregressive(1, 0.0, 0.0, 1.0)]);
        assert!((independent.tail_ess / 20_000.0 - 1.0).abs() < 0.1);
    }

    #[test]
    fn chains_that_differ_in_place_or_in_spread_are_noticed() {
        for (offset, sd) in [(1.0, 1.0), (0.0, 3.0)] {
            assert!(
                mixing(&[autoregressive(0, 0.0, 0.0, 1.0), autoregressive(1, 0.0, offset, sd)])
                    .r_hat
                    > 1.1
            );
        }
    }
}
