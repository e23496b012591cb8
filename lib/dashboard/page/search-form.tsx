import { useLayoutEffect, useRef } from 'preact/hooks';
import type { Search } from '../api.js';

const FIELDS = [
  { name: 'text', label: 'Text', type: 'search', placeholder: 'In the body, error or headers' },
  { name: 'id', label: 'Id', type: 'search', placeholder: 'Any part of it' },
  { name: 'key', label: 'Routing key', type: 'search', placeholder: 'order.*' },
  { name: 'since', label: 'Parked from', type: 'datetime-local', placeholder: undefined },
  { name: 'until', label: 'Parked before', type: 'datetime-local', placeholder: undefined },
] as const;

function termsOf(form: HTMLFormElement): Search {
  const data = new FormData(form);
  const terms: Search = {};
  for (const { name, type } of FIELDS) {
    const value = (data.get(name) as string).trim();
    if (value) terms[name] = type === 'search' ? value : new Date(value).toISOString();
  }
  return terms;
}

function fill(form: HTMLFormElement, terms: Search): void {
  for (const { name, type } of FIELDS) {
    const input = form.elements.namedItem(name) as HTMLInputElement;
    const time = new Date(terms[name] ?? NaN);
    if (type === 'search') input.value = terms[name] ?? '';
    else input.valueAsNumber = time.getTime() - time.getTimezoneOffset() * 60_000;
  }
}

export function SearchForm({
  first,
  onSearch,
  searching,
}: {
  /** The terms of the link that has opened the page. */
  first: Search;
  onSearch: (terms: Search) => void;
  searching: boolean;
}) {
  const form = useRef<HTMLFormElement>(null);
  useLayoutEffect(() => fill(form.current!, first), []);
  return (
    <form
      ref={form}
      class="search"
      role="search"
      onReset={() => onSearch({})}
      onSubmit={(event) => {
        event.preventDefault();
        onSearch(termsOf(event.currentTarget));
      }}
    >
      {FIELDS.map(({ name, label, type, placeholder }) => (
        <label class={`by-${name}`}>
          {label}
          {type === 'search' ? (
            <input type="search" name={name} placeholder={placeholder} maxLength={500} />
          ) : (
            <input type={type} name={name} max="9999-12-31T23:59" />
          )}
        </label>
      ))}
      <div class="actions">
        <button type="submit">Search</button>
        {searching && (
          <button type="reset" class="quiet">
            Clear
          </button>
        )}
      </div>
    </form>
  );
}
