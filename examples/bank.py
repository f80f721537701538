"""Moves money between two accounts over the HTTP API, without ever overdrawing.

Run it with `python3 examples/bank.py [ADDRESS]`.
"""

import http.client
import json
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any

ADDRESS = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7401"
ANN, BOB = "example/account/ann", "example/account/bob"


def transact(txn: dict[str, Any]) -> Any:
    """Runs a transaction, and repeats it while the peer cannot say how it ended.

    Every attempt has the same idempotency key, so at most one takes effect.
    """
    headers = {"Idempotency-Key": str(uuid.uuid4())}
    for attempt in range(5):
        time.sleep(attempt / 2)
        connection = http.client.HTTPConnection(ADDRESS, timeout=10)
        try:
            connection.request("POST", "/v1/txn", json.dumps(txn), headers)
            response = connection.getresponse()
            answer = json.load(response)
        except (OSError, http.client.HTTPException) as error:
            cause = str(error)
            continue
        finally:
            connection.close()
        if response.status == 200:
            return answer
        cause = answer["error"]["message"]
        # 503 means "not done, try again", and 504 means "unknown".
        if response.status not in (503, 504):
            break
    raise RuntimeError(f"the transaction failed at {ADDRESS}: {cause}")


def read(key: str) -> tuple[int, int]:
    """Returns a balance, and the revision that last changed it."""
    item = transact({"then": [{"get": {"key": key}}]})["results"][0]["get"]
    return (int(item["value"]), item["mod_revision"]) if item else (0, 0)


def transfer(amount: int) -> bool:
    """Returns whether Ann had enough."""
    while True:
        balance, revision = read(ANN)
        if balance < amount:
            return False
        # The guard fails if anyone has changed Ann's balance since it was read.
        txn = {
            "if": [{"key": ANN, "mod_revision": revision}],
            "then": [
                {"add": {"key": ANN, "by": -amount}},
                {"add": {"key": BOB, "by": amount}},
            ],
        }
        if transact(txn)["succeeded"]:
            return True


def main() -> None:
    opening = [{"key": ANN, "value": "100"}, {"key": BOB, "value": "0"}]
    transact({"then": [{"put": put} for put in opening]})
    # Five transfers of 30 race for a balance of 100, so exactly three can be made.
    with ThreadPoolExecutor() as pool:
        made = sum(pool.map(transfer, [30] * 5))
    ann, bob = read(ANN)[0], read(BOB)[0]
    print(f"{made} transfers were made; Ann has {ann}, and Bob has {bob}")


if __name__ == "__main__":
    main()
