import { HTML_ENTITIES, originsOf, plainText, type Span } from './plain-text.js';

export const HIDDEN = '[redacted]';

/** No run of this many characters of a hidden value is shown. */
const RUN = 6;
/** A shorter value would be found in harmless text too. */
const SHORTEST = 4;
/** With more hidden text than this in one message, every other text of that message is hidden too. */
const MOST_CHARACTERS = 100_000;

/** The values that one message hides, and the masking of whatever quotes them. */
export class HiddenValues {
  /** By their length, in lower case. */
  private readonly runs = new Map<number, Set<string>>();
  private characters = 0;

  add(value: string): void {
    if (value.length < SHORTEST) return;
    this.characters += value.length;
    if (this.characters > MOST_CHARACTERS) return;
    for (const spelling of new Set(spellingsOf(value).map(lowered))) {
      if (spelling.length < SHORTEST) continue;
      const length = Math.min(RUN, spelling.length);
      const runs = this.runs.get(length) ?? new Set();
      this.runs.set(length, runs);
      for (let at = 0; at + length <= spelling.length; at++) runs.add(spelling.slice(at, at + length));
    }
  }

  mask(text: string): string {
    if (this.characters === 0 || text.length < SHORTEST) return text;
    if (this.characters > MOST_CHARACTERS) return HIDDEN;
    const found = this.runsIn(text);
    const plain = plainText(text);
    const rewritten = plain === text ? [] : this.runsIn(plain);
    const origins = rewritten.length > 0 ? originsOf(text) : [];
    for (const [from, to] of rewritten) found.push([origins[from]![0], origins[to - 1]![1]]);
    let masked = '';
    let coveredTo = 0;
    for (const [from, to] of found.sort(([a], [b]) => a - b)) {
      if (from > coveredTo || masked === '') masked += text.slice(coveredTo, from) + HIDDEN;
      coveredTo = Math.max(coveredTo, to);
    }
    return masked + text.slice(coveredTo);
  }

  private runsIn(text: string): Span[] {
    const lower = lowered(text);
    const found: Span[] = [];
    for (const [length, runs] of this.runs) {
      for (let at = 0; at + length <= lower.length; at++)
        if (runs.has(lower.slice(at, at + length))) found.push([at, at + length]);
    }
    return found;
  }
}

/** Keeps the length of the text, which the lower case of a dotted I would change. */
function lowered(text: string): string {
  return text.replaceAll('\u0130', 'i').toLowerCase();
}

/** The ways in which errors commonly quote a value. */
function spellingsOf(value: string): string[] {
  const bytes = Buffer.from(value);
  const json = JSON.stringify(value).slice(1, -1);
  const ascii = json.replace(/[^ -~]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
  const url = encodeURIComponent(bytes.toString());
  // In base64 a value has three spellings, by how many bytes come before it. The last digit depends on what follows.
  const base64 = [0, 1, 2]
    .map((skip) => bytes.subarray(skip))
    .map((rest) => rest.toString('base64').slice(0, Math.floor((rest.length * 4) / 3)))
    .filter(({ length }) => length > SHORTEST);
  return [
    ...[value, json, ascii, JSON.stringify(json).slice(1, -1), json.replaceAll('/', '\\/')],
    ...[url, url.replaceAll('%20', '+'), new URLSearchParams({ '': value }).toString().slice(1)],
    ...[
      value.replace(/[&<>"']/g, (char) => HTML_ENTITIES[char]!),
      value.replaceAll("'", "''"),
      value.replaceAll("'", "\\'"),
    ],
    plainText(value),
    ...base64,
    ...base64.map((digits) => digits.replaceAll('+', '-').replaceAll('/', '_')),
    bytes.toString('hex'),
    bytes.join(),
  ];
}
