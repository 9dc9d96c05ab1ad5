//! The HTML reports in Chromium. With `FLUIDLB_PICTURES` set to a folder, it gets a picture of each.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::rig::process::{Run, part, tethered};
use crate::shop::Shop;

/// Writes what is wrong with the page, as the browser has laid it out, into its title.
const INSPECTION: &str = r#"<script>
const faults = [], page = document.documentElement;
if (page.scrollWidth > page.clientWidth) faults.push("the page is wider than the window");
const graph = document.querySelector("svg[aria-label='The call graph']"), frame = graph.getBoundingClientRect();
const scale = frame.width / graph.viewBox.baseVal.width;
const texts = [...graph.querySelectorAll("text")].map(text => [text, text.getBoundingClientRect()]);
const boxes = [...graph.querySelectorAll("g > rect:not([class]), rect.box")].map(box => box.getBoundingClientRect());
const holds = (outer, inner) => inner.left >= outer.left - 1 && inner.right <= outer.right + 1
  && inner.top >= outer.top - 1 && inner.bottom <= outer.bottom + 1;
for (const [text, place] of texts) {
  if (!holds(frame, place) || !boxes.some(box => holds(box, place))) faults.push(`${text.textContent} is clipped`);
  if (parseFloat(getComputedStyle(text).fontSize) * scale < 10) faults.push(`${text.textContent} is too small`);
}
boxes.forEach((one, at) => boxes.slice(at + 1).forEach(other => {
  if (one.left < other.right && other.left < one.right && one.top < other.bottom && other.top < one.bottom) faults.push("two boxes overlap");
}));
const headline = document.querySelector("h1");
document.title = JSON.stringify({
  faults, boxes: boxes.length, graph: frame.height, height: page.scrollHeight,
  headline: headline.textContent, top: headline.getBoundingClientRect().top,
});
</script>"#;

fn chromium(folder: &Path, height: u64) -> Command {
    let mut command = tethered(part("chromium"));
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--hide-scrollbars",
    ]);
    // Unpacked and not installed, it has no sandbox helper. It opens only these pages.
    command.arg("--no-sandbox").arg(format!("--window-size=1200,{height}"));
    command.arg(format!("--user-data-dir={}", folder.join("profile").display()));
    command
}

/// Lays `page` out, and asserts that all of its call graph can be read.
fn inspect(page: &Path) -> Value {
    let (folder, html) = (page.parent().unwrap(), fs::read_to_string(page).unwrap());
    // The page itself may run no script.
    let open =
        html.replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';");
    let copy = folder.join("inspected.html");
    fs::write(&copy, open.replace("</body>", &format!("{INSPECTION}</body>"))).unwrap();
    let shown = chromium(folder, 800).arg("--dump-dom").arg(&copy).succeed();
    let title = shown.split_once("<title>").unwrap().1.split_once("</title>").unwrap().0;
    let layout: Value = serde_json::from_str(title).unwrap();
    if let Ok(pictures) = std::env::var("FLUIDLB_PICTURES") {
        let picture =
            format!("--screenshot={pictures}/{}.png", page.file_stem().unwrap().display());
        chromium(folder, layout["height"].as_u64().unwrap().min(4_000))
            .arg(picture)
            .arg(page)
            .succeed();
    }
    assert_eq!(layout["faults"], Value::Array(Vec::new()), "{}", page.display());
    assert!(
        layout["boxes"].as_u64() >= Some(4) && layout["graph"].as_f64() < Some(2_400.0),
        "{layout}"
    );
    layout
}

#[test]
#[ignore = "needs the test bed"]
fn the_reports_can_be_read_at_3_40_and_200_services() {
    for services in [3, 40, 200] {
        let folder = tempfile::tempdir().unwrap();
        Shop::new(services, 30.0, 1).record(15.0, folder.path());
        let run = |args: &[&str]| {
            let mut command = tethered(env!("CARGO_BIN_EXE_fluidlb"));
            command
                .current_dir(&folder)
                .args(args)
                .args(["-f", "cluster.json", "mesh.log"])
                .succeed()
        };
        let (savings, plan) = (format!("assess-{services}.html"), format!("plan-{services}.html"));
        fs::write(
            folder.path().join("policy.yaml"),
            run(&["assess", "-o", "yaml", "--report", &savings]),
        )
        .unwrap();
        run(&["plan", "-f", "policy.yaml", "--report", &plan]);

        let layout = inspect(&folder.path().join(savings));
        assert!(
            layout["headline"].as_str().unwrap().contains("USD a month")
                && layout["top"].as_f64() < Some(100.0)
        );
        inspect(&folder.path().join(plan));
    }
}
