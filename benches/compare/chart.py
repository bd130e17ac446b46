"""Draws CPU per request against the number of rules, on logarithmic axes."""

import math

COLOURS = ["#2563eb", "#d97706", "#059669", "#9333ea"]
LEFT, RIGHT, TOP, BOTTOM = 60, 520, 40, 320


def draw(costs: dict[str, dict[int, float]], baselines: dict[str, float]) -> str:
    values = [cost for line in costs.values() for cost in line.values()] + list(baselines.values())
    low, high = min(values) / 1.3, max(values) * 1.3
    counts = sorted({count for line in costs.values() for count in line})

    def x(count: int) -> float:
        return round(LEFT + (RIGHT - LEFT) * math.log(count / counts[0]) / math.log(counts[-1] / counts[0]), 1)

    def y(cost: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * math.log(cost / low) / math.log(high / low), 1)

    def text(at_x: float, at_y: float, words: str, anchor: str = "start", colour: str = "#475569") -> str:
        return f'<text x="{at_x}" y="{at_y + 4:.1f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    parts = [text(12, 16, "CPU per request, µs"), text((LEFT + RIGHT) / 2, BOTTOM + 38, "Rules", "middle")]
    parts += [text(x(count), BOTTOM + 16, f"{count:,}", "middle") for count in counts]
    for tick in (step * 10**power for power in range(5) for step in (1, 2, 5)):
        if low <= tick <= high:
            parts.append(f'<path d="M{LEFT} {y(tick)}H{RIGHT}" stroke="#e2e8f0"/>')
            parts.append(text(LEFT - 8, y(tick), f"{tick:,}", "end"))
    labels = []
    for name, cost in baselines.items():
        parts.append(f'<path d="M{LEFT} {y(cost)}H{RIGHT}" stroke="#64748b" stroke-dasharray="4 4"/>')
        labels.append((y(cost), f"{name}, no rules", "#64748b"))
    for (name, line), colour in zip(costs.items(), COLOURS, strict=False):
        points = " ".join(f"{x(count)},{y(cost)}" for count, cost in line.items())
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2.5"/>')
        labels.append((y(line[counts[-1]]), name, colour))
    free = 0.0
    for height, name, colour in sorted(labels):
        free = max(height, free + 15)
        parts.append(text(RIGHT + 10, free, name, colour=colour))
    opening = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 690 375" font-family="sans-serif" font-size="13">'
    return "\n".join([opening, '<rect width="690" height="375" fill="#fff"/>', *parts, "</svg>\n"])
