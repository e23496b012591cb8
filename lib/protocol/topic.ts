/** The words of a routing key or binding pattern. To a broker the empty key has none. */
export function topicWords(key: string): string[] {
  return key === '' ? [] : key.split('.');
}

/** Whether a topic pattern (`*` is one word, `#` any number) matches a key. Takes words × words steps at most. */
export function topicMatches(pattern: readonly string[], key: readonly string[]): boolean {
  let reachable = [true, ...key.map(() => false)];
  for (const word of pattern) {
    const before = reachable;
    const first = before.indexOf(true);
    if (first < 0) return false;
    reachable = before.map((_, taken) =>
      word === '#' ? taken >= first : before[taken - 1] === true && (word === '*' || word === key[taken - 1]),
    );
  }
  return reachable[key.length]!;
}
