// Makes lib/common/options/known-options.ts from the public types, and finds the calls that do not use it rightly.
import { checker, isOurs, placeOf, program, publicCalls, ts } from './surface.js';

/** The caller implements these, so their options come from us. */
const CALLBACKS = ['importer.import', 'exporter.export'];
/** These refuse an unknown key themselves, or are often given a larger object of the same shape. */
const UNCHECKED =
  /^(ImageConfig|Limits|IdPool|Platform|Capabilities|\w+Mount|SignaturePolicy|(Overlay|Vfs|Btrfs|Zfs|Devmapper)Options)$/;

const takesOptions = ({ name, type }) =>
  name.getText() === 'options' || /Options\b|FilterRules|TestImageSource/.test(type?.getText());
const membersOf = (type) => (type.isUnion() ? type.types.flatMap(membersOf) : [type]);

/** Each parameter that holds options. A call's last has the call's name, and an earlier one its own too. */
export function optionParameters() {
  return publicCalls()
    .filter(({ name }) => !CALLBACKS.includes(name))
    .flatMap(({ name, declarations, signatures }) => {
      const parameters = signatures.at(-1).parameters.filter(takesOptions);
      return parameters.map((parameter) => ({
        name: parameter === parameters.at(-1) ? name : `${name}'s ${parameter.name.getText()}`,
        index: signatures.at(-1).parameters.indexOf(parameter),
        type: checker.getNonNullableType(checker.getTypeAtLocation(parameter)),
        declarations,
      }));
    });
}

/** Whether it is one of our object types, and has a key that may be misspelt without an error. */
function isNestedOptions(type) {
  const symbol = type.aliasTypeArguments?.[0].symbol ?? type.symbol;
  if (!(type.flags & ts.TypeFlags.Object) || !symbol || symbol.flags & ts.SymbolFlags.Class) return false;
  if (!symbol.declarations?.every(isOurs) || UNCHECKED.test(symbol.name)) return false;
  return type.getProperties().some((property) => property.flags & ts.SymbolFlags.Optional);
}

function shapeOf(type, nested) {
  const properties = new Map(membersOf(type).flatMap((each) => each.getProperties().map((p) => [p.name, p])));
  const words = [...properties].map(([name, property]) => {
    for (const member of membersOf(checker.getTypeOfSymbol(property))) {
      if (!(member.flags & ts.TypeFlags.Object)) continue;
      const [item, value] = [member.getNumberIndexType(), member.getStringIndexType()];
      const held = item ?? value ?? member;
      const matches = membersOf(held).filter(isNestedOptions);
      if (matches.length === 0) continue;
      // A union of several kinds of options has the keys of them all.
      const inner = matches.length > 1 ? held : matches[0];
      const key = checker.typeToString(inner);
      nested.set(key, shapeOf(inner, nested));
      return `${name}:${value ? '*' : ''}${key}`;
    }
    return name;
  });
  return words.sort().join(' ');
}

export function optionTable(parameters) {
  const nested = new Map();
  const calls = parameters.map(({ name, type }) => [name, shapeOf(type, nested)]);
  const rows = (pairs) => pairs.map(([name, shape]) => `  ${JSON.stringify(name)}: "${shape}",`).sort();
  return [
    '// Written by "npm run api" from the public types.',
    '// `name:Type` holds the options of NESTED.Type, or an array of them. `name:*Type` holds them under any key.',
    '',
    'export const CALLS = {',
    ...rows(calls),
    '};',
    '',
    'export const NESTED: Readonly<Record<string, string>> = {',
    ...rows([...nested]),
    '};',
  ];
}

function* callsIn(node) {
  if (ts.isCallExpression(node) || ts.isNewExpression(node)) yield node;
  const children = [];
  ts.forEachChild(node, (child) => void children.push(child));
  for (const child of children) yield* callsIn(child);
}

const calleeOf = ({ expression }) => (expression.name ?? expression).getText();

/** The compiler checks the keys of a literal without spreads. Any other object may have more than its type says. */
const isExact = (node) => ts.isObjectLiteralExpression(node) && !node.properties.some(ts.isSpreadAssignment);

/** Each argument by which the library may hand one of its own calls an option that it lacks. */
export function wideArguments(parameters) {
  const names = new Set(parameters.map(({ name }) => /\w+(?='s |$)/.exec(name)[0]));
  const files = program.getSourceFiles().filter((file) => isOurs(file) && !file.fileName.includes('/lib/cli/'));
  return files
    .flatMap((file) => [...callsIn(file)].filter((call) => names.has(calleeOf(call))))
    .flatMap((call) => {
      const { declaration } = checker.getResolvedSignature(call);
      const reached = parameters.filter(({ declarations }) => declarations.includes(declaration));
      return reached.map(({ index }) => call.arguments?.[index]).filter((each) => each && !isExact(each));
    });
}

export function misuses(parameters) {
  const source = program
    .getSourceFiles()
    .filter(isOurs)
    .map(({ text }) => text)
    .join('');
  const checked = new Set([...source.matchAll(/\bcheckOptions\((['"])(.+?)\1/g)].map(([, , name]) => name));
  return [
    ...parameters
      .filter(({ name }) => !checked.has(name))
      .map(({ name, declarations }) => `${placeOf(declarations[0])}: begin with checkOptions('${name}', options)`),
    ...wideArguments(parameters).map(
      (node) => `${placeOf(node)}: call an internal function instead, or list each option`,
    ),
  ];
}
