import { createHash } from 'node:crypto';

const ICON =
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32"><rect width="32" height="32" rx="8" fill="#4f5bd5"/>' +
  '<path d="M9 10v12M16 10v12M22 11l4 5-4 5" fill="none" stroke="#fff" stroke-width="3" stroke-linecap="round"/></svg>';

export interface PageDocument {
  html: string;
  /** The page's content security policy. */
  policy: string;
}

/**
 * Returns the whole page as one document, which is the same for everyone. The document holds no data, and works under
 * any path.
 */
export async function pageDocument(): Promise<PageDocument> {
  const { loadBundle } = await import('./bundle.js');
  const { script, style } = await loadBundle();
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Queues</title>
<link rel="icon" href="data:image/svg+xml,${encodeURIComponent(ICON)}">
<style>${style}</style>
<body>
<noscript>This page needs JavaScript.</noscript>
<div id="app"></div>
<script>${script}</script>
`;
  const policy = [
    "default-src 'none'",
    `script-src ${hashOf(script)}`,
    `style-src ${hashOf(style)}`,
    'img-src data:',
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ];
  return { html, policy: policy.join('; ') };
}

function hashOf(source: string): string {
  return `'sha256-${createHash('sha256').update(source).digest('base64')}'`;
}
