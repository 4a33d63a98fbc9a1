//! What the README and the manual show does run.

use crate::support::Scratch;

fn paths() -> Vec<std::path::PathBuf> {
    let docs = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.chain(["README.md".into()]).collect()
}

fn pages() -> Vec<String> {
    paths().into_iter().map(|path| std::fs::read_to_string(path).unwrap()).collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language))
}

#[test]
fn every_command_shown_succeeds() {
    let mut count = 0;
    for page in pages() {
        let scratch = Scratch::new();
        if let Some((name, rest)) =
            page.split_once("Save this as `").and_then(|(_, rest)| rest.split_once('`'))
        {
            scratch.write(name, blocks(rest, "toml\n").next().unwrap());
        }
        for line in blocks(&page, "sh\n").flat_map(str::lines) {
            let line = line.split(" #").next().unwrap();
            if let Some(arguments) =
                line.strip_prefix("costate ").or(line.strip_prefix("cargo run --release -- "))
            {
                scratch.succeed(arguments);
                count += 1;
            }
        }
    }
    assert!(count >= 5);
}

#[test]
fn every_whole_study_shown_fits() {
    let pages = pages();
    let studies: Vec<_> = pages
        .iter()
        .flat_map(|page| blocks(page, "toml\n"))
        .filter(|text| text.contains("[model]"))
        .collect();
    assert!(!studies.is_empty());
    for study in studies {
        let scratch = Scratch::new();
        scratch.write("study.toml", study);
        assert!(!scratch.succeed("fit study.toml").stdout.contains("warning"));
    }
}

#[test]
fn the_carbon_dioxide_forecast_covers_what_was_later_measured() {
    let scratch = Scratch::new();
    assert!(
        !scratch.succeed("fit examples/co2/study.toml --out results").stdout.contains("warning")
    );
    let estimate = scratch.read("results/estimate.csv");
    let last: Vec<f64> =
        estimate.lines().last().unwrap().split(',').map(|cell| cell.parse().unwrap()).collect();
    // The data end in 2001. The annual means of 2009 and 2010 were near 387.5 and 390 ppm.
    assert!(last[0] == 2010.0 && (last[1] - 388.75).abs() < last[2] && last[2] < 3.0, "{last:?}");
}

#[test]
fn every_link_leads_somewhere() {
    let slug = |heading: &str| {
        heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-").replace(
            |character: char| !character.is_alphanumeric() && !"-_".contains(character),
            "",
        )
    };
    for path in paths() {
        let page = std::fs::read_to_string(&path).unwrap();
        for link in page
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.starts_with("http"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_anchor = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line) == anchor)
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_anchor()),
                "{link} in {}",
                path.display()
            );
        }
    }
}
