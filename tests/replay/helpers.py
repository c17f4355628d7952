from datetime import datetime, timezone

NOON = 1_772_366_400  # 2026-03-01 12:00:00 UTC
A, B, C = "203.0.113.7", "198.51.100.2", "192.0.2.9"
PRECISE = "$msec $remote_addr"


def line(second=0, client=A, path="/", method="GET", status=200, user="-", forwarded=None):
    """A line of the combined format, or with `forwarded` of nginx's `main`."""
    when = datetime.fromtimestamp(NOON + second, timezone.utc).strftime("%d/%b/%Y:%H:%M:%S +0000")
    text = f'{client} - {user} [{when}] "{method} {path} HTTP/1.1" {status} 512 "-" "shop-app/2.1"'
    return text if forwarded is None else f'{text} "{forwarded}"'


def text_of(lines):
    return "".join(f"{each}\n" for each in lines)


def top(result, index=0):
    return [tuple(row.values()) for row in result["rates"][index]["top"]]
