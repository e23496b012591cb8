/** The encoding that a file's first bytes name. Windows PowerShell writes UTF-16. */
function encodingOf([first, second]: Buffer): string {
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  return first === 0xfe && second === 0xff ? 'utf-16be' : 'utf-8';
}

/** The lines of a file as an editor may have saved it. A byte that is no text becomes U+FFFD. */
export async function* linesOf(chunks: AsyncIterable<Buffer>, longest: number): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let line = '';
  for await (const chunk of chunks) {
    decoder ??= new TextDecoder(encodingOf(chunk));
    const [rest, ...begun] = decoder.decode(chunk, { stream: true }).split('\n');
    line += rest;
    for (const next of begun) {
      yield line;
      line = next;
    }
    if (line.length > longest) throw new Error(`it is longer than ${longest} characters`);
  }
  yield line + (decoder?.decode() ?? '');
}
