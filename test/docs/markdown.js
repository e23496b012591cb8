// As much of Markdown as the checks need. Lines count from 1.

/** Splits a page into its fenced `blocks`, each with the line of its opening fence, and the lines of `prose`. */
export function parsePage(text) {
  const blocks = [];
  const prose = [];
  let open;
  for (const [index, line] of text.split(/\r?\n/).entries()) {
    const [, fence, language] = /^\s*(`{3,}|~{3,})\s*([^\s`]*)[^`]*$/.exec(line) ?? [];
    if (!open && fence) blocks.push((open = { fence, language, line: index + 1, code: '' }));
    else if (!open) prose.push({ line: index + 1, text: line });
    else if (fence?.startsWith(open.fence) && !language) open = undefined;
    else open.code += `${line}\n`;
  }
  return { blocks, prose };
}

export function typeScriptBlocks(text) {
  return parsePage(text).blocks.filter(({ language }) => language === 'ts' || language === 'typescript');
}

/** The path that an example names in its first line, as in `// shop/src/main.ts`. */
export const fileNameOf = ({ code }) => /^\/\/ (\S+\.ts)\n/.exec(code)?.[1];

/** The code of each file that a page's examples name. Of two versions, the later one counts. */
export function namedFiles(text) {
  const named = typeScriptBlocks(text).filter(fileNameOf);
  return new Map(named.map((block) => [fileNameOf(block), block.code]));
}

const LINK = /\]\(\s*<?([^\s)>]+)|^\s*\[[^\]^]+\]:\s+(\S+)|\b(?:src|srcset|href)="([^"]+)"/g;

/** The targets of links and images that are not absolute URLs. */
export function relativeLinks(text) {
  return parsePage(text)
    .prose.flatMap(({ line, text }) =>
      [...text.replace(/(`+).*?\1/g, '').matchAll(LINK)].map(([, ...forms]) => ({
        line,
        target: forms.find(Boolean),
      })),
    )
    .filter(({ target }) => !/^([a-z][a-z0-9+.-]*:|\/\/)/i.test(target));
}

/** The anchors that GitHub and npm give the headings. */
export function anchors(text) {
  const found = new Set();
  for (const { text: line } of parsePage(text).prose) {
    const title = /^#{1,6}\s+(.*?)\s*$/.exec(line)?.[1];
    if (!title) continue;
    const slug = title
      .replace(/\]\([^)]*\)/g, '')
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; found.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    found.add(anchor);
  }
  return found;
}
