import { cut, printable } from '../common/text.js';

/** Foreign text for one line of the page. */
export function shown(text: string, length = 300): string {
  return cut(printable(cut(text, length)), length);
}

/** Foreign text that keeps its line breaks and tabs. */
export function shownBlock(text: string, length: number): string {
  return cut(
    cut(text, length)
      .replaceAll('\r\n', '\n')
      .replace(/[^\n\t]+/g, printable),
    length,
  );
}
