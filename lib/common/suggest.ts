import { printable, quote } from './text.js';

/** "Did you mean …?", or the list of choices when none is close. */
export function suggest(word: string, choices: readonly string[]): string {
  const distance = (choice: string): number =>
    editDistance(word.toLowerCase().slice(0, 64), choice.toLowerCase());
  const [nearest] = choices.toSorted((a, b) => distance(a) - distance(b));
  if (nearest === undefined) return 'None is defined.';
  if (distance(nearest) <= Math.max(Math.min(2, word.length - 1), word.length / 3))
    return `Did you mean ${quote(nearest)}?`;
  return `Choose from: ${printable(choices.join(', '))}.`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, i) => i);
  for (let i = 1; i <= a.length; i++) {
    const next = [i];
    for (let j = 1; j <= b.length; j++) {
      next[j] = Math.min(row[j]! + 1, next[j - 1]! + 1, row[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1));
    }
    row = next;
  }
  return row[b.length]!;
}
