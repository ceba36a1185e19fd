"""From a frame of payments to the rings among them, and a plot. Needs pandas, PyArrow and Matplotlib."""

import sys

import datafusion_qdag as qdag
import numpy
import pandas
from matplotlib import pyplot

RINGS = """
    SELECT a.payer AS first, b.payer AS second, c.payer AS third, a.amount, a.sent AS started, c.sent AS ended
    FROM payments a
    JOIN payments b ON b.payer = a.payee AND b.sent > a.sent
    JOIN payments c ON c.payer = b.payee AND c.sent > b.sent AND c.payee = a.payer
    WHERE c.sent <= a.sent + $within AND c.amount BETWEEN 0.9 * a.amount AND a.amount
    ORDER BY started"""


def made_up_payments(count: int = 200_000, accounts: int = 2000) -> pandas.DataFrame:
    random = numpy.random.default_rng(1)
    payer = random.integers(accounts, size=count)
    return pandas.DataFrame(
        {
            "payer": payer,
            "payee": (payer + random.integers(1, accounts, size=count)) % accounts,
            "amount": random.lognormal(5, 1, size=count).round(2),
            "sent": pandas.Timestamp("2026-01-01") + pandas.to_timedelta(random.integers(90 * 86400, size=count), "s"),
        }
    )


def main(picture: str = "rings.png") -> None:
    session = qdag.connect()
    session.register("payments", made_up_payments(), keys=["payer", "payee"])
    rings = session.sql(RINGS, {"within": pandas.Timedelta(days=3)}).to_pandas()
    print(f"{len(rings)} rings return most of the money within three days\n{rings.head()}")

    figure, axes = pyplot.subplots(figsize=(9, 4), layout="constrained")
    axes.hlines(rings["amount"], rings["started"], rings["ended"])
    axes.set(yscale="log", ylabel="amount", title="Each ring, from its first payment to its last")
    figure.savefig(picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
