import { useState } from 'preact/hooks';
import { messageOf } from './server.js';

/** A button whose task takes a moment. It shows the text with which the task resolves, or why the task has failed. */
export function TaskButton({ label, task }: { label: string; task: () => Promise<string> }) {
  const [state, setState] = useState<{ busy?: true; result?: string; failure?: string }>({});
  const run = (): void => {
    setState({ busy: true });
    task().then(
      (result) => setState({ result }),
      (error: unknown) => setState({ failure: messageOf(error) }),
    );
  };
  return (
    <span class="task">
      <button onClick={run} disabled={state.busy}>
        {label}
      </button>
      <span role="status" class={state.failure ? 'problem' : 'hint'}>
        {state.failure ?? state.result}
      </span>
    </span>
  );
}
