import numpy as np

from bids_mrfseg.reports.change import ChangeImages, render_change_report
from bids_mrfseg.volume import Volume


def test_in_a_browser_the_visits_flicker_and_the_map_and_the_sliders_work(page, tmp_path):
    radius = np.linalg.norm(np.indices((50, 50, 50)) - 25, axis=0)
    scans = [Volume(np.float32(radius < size), np.eye(4)) for size in (20, 17)]
    images = ChangeImages(scans, [np.eye(4)] * 2, np.eye(4), np.float32(radius < 20) * -5)
    stems = ["sub-1_ses-<b>", "sub-1_ses-2"]
    record = {"Person": "sub-1", "Flags": [], "LeftOut": {}, "Notes": []}
    record["Visits"] = [{"Stem": stem, "Years": None, "Scale": None} for stem in stems]
    record["Versions"] = {"bids-mrfseg": "0"}
    rows = [
        {"scan_id": stem, "family": "volumes", "measure": "brain_ml", "years": None}
        | {
            "volume_ml": ml,
            "change_pct": ml - 100,
            "error_pct": 0.5 * (ml < 100),
            "rate_pct": np.nan,
        }
        for stem, ml in zip(stems, (100, 97), strict=True)
    ]
    (tmp_path / "page.html").write_text(render_change_report(record, rows, images))
    page.goto((tmp_path / "page.html").as_uri())
    assert "-3.00% ± 0.50" in page.inner_text("#headline")

    picture = page.locator(".viewer svg").first.screenshot
    seen = [picture()]
    page.keyboard.press("f")
    page.wait_for_selector("[name=visit][value='1']:checked")
    page.keyboard.press("f")
    page.check("[name=visit][value='1']")
    seen.append(picture())
    page.keyboard.press("m")
    seen.append(picture())
    page.locator(".viewer input").first.fill("2")
    seen.append(picture())
    assert len(set(seen)) == 4
