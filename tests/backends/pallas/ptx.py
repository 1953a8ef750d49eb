"""The innermost loops of a kernel's PTX, and what each has in flight before it computes."""

import graphlib
import re

from scipy.sparse import csgraph, dok_array

# A row of a matrix comes in loads of 16 bytes, and indices and values in narrower ones.
WIDE_LOAD = r"ld\.global[\w.]*\.(?:v4\.b32|v2\.b64)"


def inner_loops(kernel):
    """Per loop, its loads before and after its first arithmetic, and its fused multiply-adds."""
    code, successors = _basic_blocks(kernel)
    for blocks in _innermost(set(successors), successors):
        text = "".join(code[block] for block in blocks)
        before = re.split(r"\b(?:fma|mul|add|sub)(?:\.rn)?\.f(?:32|64)", text)[0]
        rows, loads = len(re.findall(WIDE_LOAD, before)), before.count("ld.global")
        yield {
            "row_loads": rows,
            "index_loads": loads - rows,
            "late_loads": text.count("ld.global") - loads,
            "multiply_adds": text.count("fma.rn."),
        }


def _basic_blocks(kernel):
    """The text of each block, and the blocks that may follow it."""
    cut = re.sub(r"^(\$L__BB\w+:)", r"\f\1", kernel, flags=re.M)
    cut = re.sub(r"(\b(?:bra\b.*|ret);)", r"\1\f", cut)
    code = [text for text in cut.split("\f") if text.strip()]
    labelled = {text.partition(":")[0]: n for n, text in enumerate(code) if text.startswith("$")}
    successors = {}
    for number, text in enumerate(code):
        successors[number] = {labelled[to] for to in re.findall(r"\bbra\S*\s+(\$\w+);", text)}
        if number + 1 < len(code) and not re.search(r"^\s*(bra|ret)\b", text, re.M):
            successors[number].add(number + 1)
    return code, successors


def _innermost(blocks, successors):
    """Each loop among these blocks that holds no other, as its blocks in their running order."""
    edges = dok_array((len(successors),) * 2)
    for block in blocks:
        edges[block, list(successors[block] & blocks)] = 1
    components = csgraph.connected_components(edges.tocsr(), connection="strong")[1]
    for component in dict.fromkeys(components):
        loop = {block for block in blocks if components[block] == component}
        if not any(successors[block] & loop for block in loop):
            continue
        (header,) = {to for block in set(successors) - loop for to in successors[block] & loop}
        body = loop - {header}
        if nested := list(_innermost(body, successors)):
            yield from nested
        else:
            order = graphlib.TopologicalSorter({b: successors[b] & body for b in body})
            yield [header, *reversed(list(order.static_order()))]
