import type { ComponentChildren } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import { Icon } from './parts.js';

interface Props {
  title: string;
  kind: 'drawer' | 'box';
  /** Without this callback, the dialog cannot be dismissed. */
  onClose: (() => void) | undefined;
  children: ComponentChildren;
}

/** The browser's own modal dialog, which keeps the focus inside and restores the focus when it closes. */
export function Dialog({ title, kind, onClose, children }: Props) {
  const element = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const dialog = element.current!;
    dialog.showModal();
    return () => dialog.close();
  }, []);
  const dismissed = (): void => {
    // The event also follows the close above, when the dialog has left the page.
    if (!element.current?.isConnected) return;
    if (onClose) onClose();
    else element.current.showModal();
  };
  return (
    <dialog
      ref={element}
      class={kind}
      aria-labelledby={id}
      onClose={dismissed}
      onMouseDown={({ target }) => target === element.current && onClose?.()}
    >
      <div>
        <header>
          <h2 id={id}>{title}</h2>
          {kind === 'drawer' && (
            <button class="quiet" aria-label="Close" onClick={onClose}>
              <Icon name="close" />
            </button>
          )}
        </header>
        {children}
      </div>
    </dialog>
  );
}
