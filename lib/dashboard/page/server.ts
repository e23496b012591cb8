import { CHANGE_TYPE, type Failure } from '../api.js';

// The address is built from the origin, because fetch refuses an address that has a login in it.
const API = `${location.origin}${location.pathname.replace(/\/$/, '')}/api`;

export interface Listener<Line> {
  signal?: AbortSignal;
  onLine?: (line: Line) => void;
  /** Ends the reading at this line, though the server has more to do. */
  isLast?: (line: Line) => boolean;
}

/** Both resolve with the last line of the answer. */
export function read<Line>(
  call: string,
  query: Record<string, string>,
  listener: Listener<Line> = {},
): Promise<Line> {
  return request(`${API}/${call}?${new URLSearchParams(query)}`, {}, listener);
}

export function change<Line>(call: string, body: object, listener: Listener<Line> = {}): Promise<Line> {
  const init = { method: 'POST', headers: { 'content-type': CHANGE_TYPE }, body: JSON.stringify(body) };
  return request(`${API}/${call}`, init, listener);
}

async function request<Line>(
  url: string,
  init: RequestInit,
  { signal, onLine, isLast }: Listener<Line>,
): Promise<Line> {
  const response = await fetch(url, { ...init, signal }).catch(() => {
    throw new Error('The app does not answer.');
  });
  if (response.headers.get('content-type') !== 'application/x-ndjson') throw new Error(refusalOf(response));
  let last: Line | undefined;
  for await (const text of linesOf(response)) {
    const line = JSON.parse(text) as Line & Partial<Failure>;
    if (line.failure !== undefined) throw new Error(line.failure);
    onLine?.(line);
    if (isLast?.(line)) return line;
    last = line;
  }
  if (last === undefined || isLast) throw new Error('The answer of the app was cut off.');
  return last;
}

function refusalOf({ status, redirected }: Response): string {
  if (status === 401 || redirected) return 'You are not logged in. Reload the page.';
  return status === 403 ? 'You are not allowed to do that.' : `The app answered with the status ${status}.`;
}

async function* linesOf(response: Response): AsyncGenerator<string> {
  const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = chunk.value.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop()!;
    yield* lines;
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
