import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';

export interface Bundle {
  script: string;
  style: string;
}

/** Bundles the page from its source. The build replaces this file with the result, so the package needs no bundler. */
export async function loadBundle(): Promise<Bundle> {
  const { build } = await import('esbuild');
  const beside = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
  const license = await readFile(beside('../../node_modules/preact/LICENSE'), 'utf8');
  const { outputFiles } = await build({
    entryPoints: [beside('page/main.tsx'), beside('page/styles/main.css')],
    outdir: 'page',
    write: false,
    bundle: true,
    minify: true,
    target: ['chrome111', 'firefox115', 'safari16.4'],
    banner: { js: `/* This page includes Preact.\n${license}*/` },
  });
  const textOf = (extension: string): string =>
    outputFiles.find(({ path }) => path.endsWith(extension))!.text;
  return { script: textOf('.js'), style: textOf('.css') };
}
