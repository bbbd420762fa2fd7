"""The plot of a decision tree, which grows from left to right so that long labels have room."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

from kcmc_jax.analysis.reporting.plots.style import COLORS, literal, new_axes
from kcmc_jax.decision_rules.trees.policy import Leaf, Node, Path, depth_of, nodes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The leaves' boxes take so many times the width of one level of the tree.
_LEAF_WIDTH = 1.1
# About so many letters fit across a new figure, and so many inches are given to each leaf.
_LETTERS = 92
_LEAF_HEIGHT = 0.85
_MOST_LINES = 4
_COLORS = (*COLORS, "#E69F00", "#56B4E9", "#F0E442", "#8C564B")  # one for each leaf at depth 3


def plot_tree(
    ax: "Axes | None",
    root: Node,
    title: str,
    of_answer: Callable[[Path], str],
    of_leaf: Callable[[Leaf], list[str]],
) -> "Axes":
    """The two functions give the words for the last answer of a path, and the lines for a leaf."""
    leaves = [node for node in nodes_of(root) if isinstance(node, Leaf)]
    depth = depth_of(root)
    axes = new_axes(ax, height=1 + _LEAF_HEIGHT * len(leaves))
    letters = int(_LETTERS / (depth + _LEAF_WIDTH)) - 2
    arms = sorted({arm for arm in map(_likeliest, leaves) if arm is not None})
    colors = {None: "0.6"} | dict(zip(arms, _COLORS, strict=False))
    heights = iter(range(len(leaves)))

    def wrapped(text: str) -> str:
        return literal(textwrap.fill(text, letters, max_lines=_MOST_LINES, placeholder=" ..."))

    def draw(node: Node, path: Path) -> float:
        """Return the height at which the node stands."""
        level = len(path)
        if isinstance(node, Leaf):
            height = next(heights)
            box = {
                "boxstyle": "round,pad=0.4",
                "facecolor": colors[_likeliest(node)],
                "alpha": 0.25,
            }
            text = "\n".join(map(wrapped, of_leaf(node)))
            axes.text(depth + 0.05, height, text, va="center", fontsize="small", bbox=box)
            return height
        ends = []
        for answer, child in (True, node.yes), (False, node.no):
            further = (*path, (node.condition, answer))
            ends.append(draw(child, further))
            reach = depth if isinstance(child, Leaf) else level + 1
            axes.plot([level, reach], [ends[-1]] * 2, color="0.4", linewidth=1)
            label = wrapped(of_answer(further))
            # Each label lies on the outer side of its line, where no other line runs.
            shift, side = (-0.04, "bottom") if answer else (0.06, "top")
            axes.text(level + 0.04, ends[-1] + shift, label, va=side, fontsize="small")
        axes.plot([level] * 2, ends, color="0.4", linewidth=1)
        return sum(ends) / 2

    draw(root, ())
    axes.set(xlim=(-0.05, depth + _LEAF_WIDTH), ylim=(len(leaves) - 0.3, -0.7))
    axes.set_title(literal(title), fontsize="medium", wrap=True)
    axes.set_axis_off()
    return axes


def _likeliest(leaf: Leaf) -> int | None:
    return None if leaf.chances is None else leaf.chances.index(max(leaf.chances))
