// Every piece of text on the page that is clipped or lies on another, as a list of sentences.
() => {
  const SLACK_PX = 1;
  const faults = [];
  const pieces = [];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode;
    const owner = node.parentElement;
    const words = node.data.replaceAll("\u200b", "").trim();
    const seen = owner.checkVisibility({ opacityProperty: true, visibilityProperty: true });
    if (!words || !seen || owner.closest("#js-plotly-tester, option")) continue;
    const range = document.createRange();
    range.selectNodeContents(node);
    const name = `"${words.slice(0, 40)}" in #${owner.closest("section, [id]:not(svg *)")?.id}`;
    const label = owner.closest("text");
    const sizePx = Number.parseFloat(getComputedStyle(owner).fontSize);
    for (const box of range.getClientRects()) {
      if (!box.width || !box.height) continue;
      const corners = label ? inked(owner, sizePx) : inkedLine(box, sizePx);
      if (isShown(corners, owner, name)) pieces.push({ name, corners, whole: label ?? node });
    }
  }
  for (const [place, one] of pieces.entries()) {
    for (const other of pieces.slice(0, place)) {
      if (one.whole !== other.whole && meet(one.corners, other.corners)) faults.push(`${one.name} overlaps ${other.name}`);
    }
  }
  // Plotly hides a label that does not fit. A number can be spared, but a column's name cannot.
  for (const label of document.querySelectorAll("section:not([hidden]) .xtick text")) {
    const hidden = !label.checkVisibility({ opacityProperty: true, visibilityProperty: true });
    const words = label.textContent;
    if (hidden && /\p{L}{2}/u.test(words)) faults.push(`"${words}" in #${label.closest("section").id} is hidden`);
  }
  return [...new Set(faults)];

  // A line's box is higher than its letters.
  function inkedLine({ left, right, top, bottom }, sizePx) {
    const spare = Math.max(0, (bottom - top - 0.9 * sizePx) / 2);
    const [high, low] = [top + spare, bottom - spare];
    return [new DOMPoint(left, high), new DOMPoint(right, high), new DOMPoint(right, low), new DOMPoint(left, low)];
  }

  // A plot's labels may be turned.
  function inked(label, sizePx) {
    const corners = inkedLine(DOMRect.fromRect(label.getBBox()), sizePx);
    return corners.map((corner) => corner.matrixTransform(label.getScreenCTM()));
  }

  // Lists may scroll downwards, and what has scrolled out of one is no fault. The panels may not.
  function isShown(corners, owner, name) {
    for (let frame = owner; frame; frame = frame.parentElement) {
      const style = getComputedStyle(frame);
      const clips = style.overflow !== "visible" || frame.matches("section, button");
      if (!clips || (frame instanceof SVGElement && frame.tagName !== "svg")) continue;
      const box = frame.getBoundingClientRect();
      const beside = corners.some(({ x }) => x < box.left - SLACK_PX || x > box.right + SLACK_PX);
      const beyond = corners.some(({ y }) => y < box.top - SLACK_PX || y > box.bottom + SLACK_PX);
      if (beside || (beyond && (style.overflowY !== "auto" || frame.matches("main")))) faults.push(`${name} is clipped`);
      if (beside || beyond) return false;
    }
    return true;
  }

  // Two rectangles are apart if their shadows on one of their sides are.
  function meet(one, other) {
    return [one, other].every((corners) =>
      [1, 3].every((next) => {
        const [dx, dy] = [corners[next].x - corners[0].x, corners[next].y - corners[0].y];
        const [a, b] = [one, other].map((own) => own.map(({ x, y }) => (x * dx + y * dy) / Math.hypot(dx, dy)));
        return Math.min(Math.max(...a), Math.max(...b)) - Math.max(Math.min(...a), Math.min(...b)) > SLACK_PX;
      }),
    );
  }
};
