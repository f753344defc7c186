"""A slot of 5G at 28 GHz: what synchronised clocks and a calibrated base station add to the RISs' angles."""

import unfolded

SIDE_INFORMATION = {
    "RISs alone": {"bs_anchor": False},
    "synchronised clocks": {"bs_anchor": False, "clock_error": 0},
    "base station as anchor": {},
}


def main(folder="outputs/ofdm", frames=20, **changes):
    task = unfolded.make_task("multi_user", scenario="nr", snr_db=0).replace(**changes)
    sweep = {"scenario": [{"name": name, **options} for name, options in SIDE_INFORMATION.items()]}
    rows = unfolded.evaluate({"refined": unfolded.make_receiver("refined")}, task, folder, sweep=sweep, trials=frames)
    unfolded.plot_results(rows, "median_error_m", "scenario").savefig(f"{folder}/ofdm.png")
    return rows


if __name__ == "__main__":
    main()
