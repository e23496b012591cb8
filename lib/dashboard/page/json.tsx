import type { ComponentChild } from 'preact';

const TOKENS = /"(?:[^"\\]|\\.)*"?|[{[]\s*[}\]]|[{}[\],:]|[^\s{}[\],:"]+/g;
const DEEPEST_INDENT = 20;

/** Indents JSON without parsing it, so that large numbers keep their digits and a text that was cut still shows. */
export function Json({ text }: { text: string }) {
  const tokens = text.match(TOKENS) ?? [];
  let depth = 0;
  const newLine = (step: number): string => {
    depth = Math.max(0, depth + step);
    return `\n${'  '.repeat(Math.min(depth, DEEPEST_INDENT))}`;
  };
  const parts = tokens.map((token, index): ComponentChild => {
    if (token === '{' || token === '[') return token + newLine(1);
    if (token === '}' || token === ']') return newLine(-1) + token;
    if (token === ',') return token + newLine(0);
    if (token === ':') return ': ';
    if (/^[{[]/.test(token)) return token;
    if (tokens[index + 1] === ':') return <span class="json-key">{token}</span>;
    return <span class={token.startsWith('"') ? 'json-text' : 'json-value'}>{token}</span>;
  });
  return <>{parts}</>;
}
