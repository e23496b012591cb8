/** One line of an export. For an import, an unescaped U+FFFD is the sign of a file that was saved in the wrong encoding. */
export function recordLine(record: object): string {
  return JSON.stringify(record).replaceAll('\ufffd', '\\ufffd');
}
