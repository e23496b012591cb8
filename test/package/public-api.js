// Reads the public API from the declarations: what each entry point exports, and every type that those reach.
import { relative, resolve } from 'node:path';
import ts from 'typescript';
import { compileAsUser, errorsIn, ROOT } from './declarations.js';

const { Private } = ts.ModifierFlags;
const isPrivate = (member) =>
  (ts.getCombinedModifierFlags(member) & Private) !== 0 ||
  (member.name && ts.isPrivateIdentifier(member.name));
const isTopLevel = (node) => ts.isSourceFile(statementOf(node).parent ?? node) && !ts.isSourceFile(node);
const statementOf = (node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node);
const byText = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

/** Calls `visit` with every node of a declaration that a user can see. */
function walk(node, visit) {
  if (ts.isClassElement(node) && isPrivate(node)) return;
  visit(node);
  ts.forEachChild(node, (child) => void walk(child, visit));
}

/** The `report` as text, and the `problems` of the API as lines. */
export function readPublicApi(declarations) {
  const program = compileAsUser(declarations);
  const checker = program.getTypeChecker();
  const isOurs = (file) => declarations.files.has(resolve(file.fileName));
  const original = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const ownDeclarations = (symbol) =>
    (symbol.declarations ?? []).filter((node) => isOurs(node.getSourceFile()) && isTopLevel(node));

  const entries = [...declarations.entries].map(([specifier, path]) => {
    const file = program.getSourceFile(path);
    if (!file) throw new Error(`The entry point ${specifier} has no source.`);
    return { specifier, symbols: checker.getExportsOfModule(checker.getSymbolAtLocation(file)) };
  });
  const exported = new Set(entries.flatMap(({ symbols }) => symbols.map(original)));

  // A set's iteration includes what is added on the way.
  const reached = new Set(exported);
  for (const symbol of reached) {
    for (const declaration of ownDeclarations(symbol)) {
      walk(declaration, (node) => {
        const named = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
        if (named && ownDeclarations(original(named)).length > 0) reached.add(original(named));
      });
    }
  }

  const problems = program
    .getSourceFiles()
    .filter(isOurs)
    .flatMap((file) => errorsIn(program, file).map(({ message }) => `${sourceOf(file)}: ${message}`));
  for (const symbol of reached)
    problems.push(...flawsOf(symbol.name, ownDeclarations(symbol), exported.has(symbol), checker));

  const lists = entries.map(({ specifier, symbols }) => {
    const line = (symbol) => `${symbol.name}${isValue(symbol, original(symbol)) ? '' : ' (type)'}`;
    return section(`Exports of ${specifier}`, symbols.map(line).sort(byText).join('\n'));
  });
  const signatures = (symbols) =>
    symbols
      .map((symbol) => `${symbol.name}\0${ownDeclarations(symbol).map(print).join('\n')}`)
      .sort(byText)
      .map((entry) => entry.split('\0')[1])
      .join('\n\n');
  const report = [
    'The public API. `npm run api:update` writes this file, and `npm run test:api` fails when it is out of date.\n',
    ...lists,
    section('Exported declarations', signatures([...exported])),
    section('Declarations that those reach', signatures([...reached].filter((one) => !exported.has(one)))),
  ].join('\n');
  return { report, problems, exports: exported.size };
}

const section = (title, body) => `==== ${title} ====\n\n${body}\n`;

function isValue(alias, target) {
  return (
    (target.flags & ts.SymbolFlags.Value) !== 0 && !alias.declarations.some(ts.isTypeOnlyExportDeclaration)
  );
}

function sourceOf(file) {
  return relative(ROOT, file.fileName).replace(/^dist.esm(.*)\.d\.ts$/, 'lib$1.ts');
}

function flawsOf(name, declarations, isExported, checker) {
  if (declarations.length === 0) return [`${name} is exported, but the package does not declare it.`];
  const flaws = new Set();
  // As an editor sees it: one comment serves all overloads, and a member inherits that of its base.
  const documented = (node) =>
    checker.getSymbolAtLocation(node.name).getDocumentationComment(checker).length > 0;
  if (isExported && !documented(declarations[0])) flaws.add(`${name} has no JSDoc.`);

  for (const member of declarations.filter(ts.isClassDeclaration).flatMap((node) => node.members)) {
    if (!member.name || isPrivate(member) || documented(member)) continue;
    flaws.add(`${name}.${member.name.getText()} has no JSDoc.`);
  }

  for (const declaration of declarations) {
    walk(declaration, (node) => {
      if (node.kind === ts.SyntaxKind.AnyKeyword)
        flaws.add(`${name} holds \`any\`: ${node.parent.getText()}`);
    });
  }
  return [...flaws].map((flaw) => `${sourceOf(declarations[0].getSourceFile())}: ${flaw}`);
}

const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed });

/** Without comments, private members and file names, so that only a change that users can notice shows. */
function print(declaration) {
  let node = statementOf(declaration);
  if (ts.isClassDeclaration(node)) {
    const { modifiers, name, typeParameters, heritageClauses, members } = node;
    const visible = members.filter((member) => ts.isConstructorDeclaration(member) || !isPrivate(member));
    node = ts.factory.updateClassDeclaration(node, modifiers, name, typeParameters, heritageClauses, visible);
  }
  return printer
    .printNode(ts.EmitHint.Unspecified, node, declaration.getSourceFile())
    .replace(/^(export )?(declare )?/, '')
    .replace(/import\("\.[^"]*"\)\./g, '');
}
