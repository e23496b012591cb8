import type { RemovalKind } from '../api.js';
import { Icon } from './parts.js';

/** Messages of a snapshot, and how the confirmation describes them. */
export interface Choice {
  fingerprints: string[];
  description: string;
  /** The new body of an edited message. */
  body?: string;
}

/** Asks for the confirmation. The function is undefined if the visitor may change nothing. */
export type Choose = ((choice: Choice & { kind: RemovalKind }) => void) | undefined;

interface Props {
  /** Ends the labels, as in "Replay all". */
  scope?: string;
  choice: () => Choice;
  choose: Choose;
  primary?: boolean;
}

export function RemovalButtons({ scope = '', choice, choose, primary }: Props) {
  if (!choose) return null;
  return (
    <>
      <button class={primary ? 'primary' : undefined} onClick={() => choose({ kind: 'replay', ...choice() })}>
        <Icon name="replay" />
        {`Replay ${scope}`.trim()}
      </button>
      <button class="risky" onClick={() => choose({ kind: 'delete', ...choice() })}>
        <Icon name="delete" />
        {`Delete ${scope}`.trim()}
      </button>
    </>
  );
}
