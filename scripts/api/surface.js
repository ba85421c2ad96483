// The public surface, as TypeScript sees it in lib/.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { root } from '../setup.js';

// TypeScript 7 has no API for programs. API Extractor brings an earlier version, which has.
export const ts = createRequire(import.meta.resolve('@microsoft/api-extractor'))('typescript');

export const ENTRY_POINTS = {
  overmount: 'index',
  archive: 'archive/index',
  sys: 'sys/index',
  testing: 'testing/index',
};

const lib = join(root, 'lib/');
const fileOf = (entry) => join(lib, `${entry}.ts`);
const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
const { options, fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, root);
export const program = ts.createProgram(fileNames, options);
export const checker = program.getTypeChecker();

export const isOurs = (node) => node.getSourceFile().fileName.startsWith(lib);
export const placeOf = (node) => {
  const file = node.getSourceFile();
  return `lib/${file.fileName.slice(lib.length)}:${file.getLineAndCharacterOfPosition(node.getStart()).line + 1}`;
};

export const isPublic = (node) =>
  !(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier) &&
  !(node.name && ts.isPrivateIdentifier(node.name)) &&
  !ts.getJSDocTags(node).some((tag) => tag.tagName.text === 'internal');

export const resolved = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);

/** Each export of an entry point, as its name and the symbol that it stands for, sorted. */
export function exportsOf(entry) {
  const module = checker.getSymbolAtLocation(program.getSourceFile(fileOf(entry)));
  return checker
    .getExportsOfModule(module)
    .map((symbol) => ({ name: symbol.name, symbol: resolved(symbol) }))
    .sort((a, b) => (a.name.toLowerCase() < b.name.toLowerCase() ? -1 : 1));
}

/** The declarations that a caller sees: a function's overloads, and not its implementation. */
export function signaturesOf(declarations) {
  const overloads = declarations.filter((each) => !each.body);
  return (overloads.length > 0 ? overloads : declarations).filter(isPublic);
}

/** A class's or an interface's own methods and constructor, each as a name and its signatures. */
export function methodsOf(symbol) {
  const isMethod = (node) =>
    ts.isMethodDeclaration(node) || ts.isMethodSignature(node) || ts.isConstructorDeclaration(node);
  const isStatic = (node) => !!(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Static);
  const groups = new Map();
  for (const node of symbol.declarations.flatMap((each) => [...(each.members ?? [])]).filter(isMethod)) {
    const holder = isStatic(node) ? symbol.name : instanceOf(symbol.name);
    const member = node.name?.getText();
    const name = member ? `${holder}${member.startsWith('[') ? '' : '.'}${member}` : `new ${symbol.name}`;
    groups.set(name, [...(groups.get(name) ?? []), node]);
  }
  return [...groups]
    .map(([name, declarations]) => ({ name, declarations, signatures: signaturesOf(declarations) }))
    .filter(({ signatures }) => signatures.length > 0);
}

/** What a variable of a class is called. */
export const instanceOf = (name) => name[0].toLowerCase() + name.slice(1);

/** Every function and method that a program can call, once each. */
export function publicCalls() {
  const symbols = new Map(
    Object.values(ENTRY_POINTS).flatMap((entry) => exportsOf(entry).map((each) => [each.symbol, each])),
  );
  return [...symbols.values()].flatMap(({ name, symbol }) => {
    if (!(symbol.flags & ts.SymbolFlags.Function)) return methodsOf(symbol);
    return [{ name, declarations: symbol.declarations, signatures: signaturesOf(symbol.declarations) }];
  });
}
