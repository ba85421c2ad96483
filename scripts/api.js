// Compares the public types and the command's flags with what is made from them: the reports in test/api/, the pages of
// docs/api/, and the table of known options. `npm run api` writes them anew.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { build } from 'esbuild';
import { misuses, optionParameters, optionTable } from './api/option-table.js';
import { referencePages } from './api/reference.js';
import { ENTRY_POINTS } from './api/surface.js';
import { root, setup } from './setup.js';

const updates = process.argv[2] !== '--check';
const temporary = join(root, '.cache/api');

function checkTypes(name, entry) {
  const error = { logLevel: 'error', addToApiReportFile: false };
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: join(root, `dist/${entry}.d.ts`),
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { module: 'nodenext', lib: ['es2023', 'esnext.disposable'], types: ['node'], strict: true },
          files: [`dist/${entry}.d.ts`],
        },
      },
      apiReport: { enabled: true, reportFileName: name, reportFolder: 'test/api', reportTempFolder: temporary },
      messages: {
        compilerMessageReporting: { default: error },
        extractorMessageReporting: {
          default: error,
          'ae-missing-release-tag': { logLevel: 'none' },
          // Its containers and options are those of the main entry point.
          ...(name === 'testing' && { 'ae-forgotten-export': { logLevel: 'none', addToApiReportFile: false } }),
          'ae-undocumented': { logLevel: 'none', addToApiReportFile: false },
        },
        tsdocMessageReporting: { default: error },
      },
    },
  });
  const messageCallback = (message) => {
    message.handled ||= message.messageId === 'console-preamble';
  };
  return Extractor.invoke(config, { localBuild: updates, printApiReportDiff: !updates, messageCallback }).succeeded;
}

function checkLines(name, lines) {
  const [path, text] = [join(root, name), `${lines.join('\n')}\n`];
  if (updates) writeFileSync(path, text);
  if (readFileSync(path, 'utf8') === text) return true;
  spawnSync('diff', ['-u', path, '-'], { input: text, stdio: ['pipe', 2, 2] });
  return false;
}

function describe(command, path) {
  const flagOf = ({ flags, argChoices, envVar }) =>
    `  ${flags}${argChoices ? ` (${argChoices.join(', ')})` : ''}${envVar ? ` $${envVar}` : ''}`;
  const argumentOf = (argument) => {
    const name = `${argument.name()}${argument.variadic ? '...' : ''}`;
    return argument.required ? `<${name}>` : `[${name}]`;
  };
  const words = [...path, [command.name(), ...command.aliases()].join('|')];
  return [
    [...words, ...command.registeredArguments.map(argumentOf)].join(' '),
    ...command.options.map(flagOf).sort(),
    ...command.commands.toSorted((a, b) => (a.name() < b.name() ? -1 : 1)).flatMap((each) => describe(each, words)),
  ];
}

async function checkFlags() {
  // As deep as dist/bin, since the program finds package.json from where it lies.
  const outfile = join(temporary, 'program.js');
  const settings = { bundle: true, format: 'esm', platform: 'node', target: 'node20', packages: 'external' };
  const define = { __filename: JSON.stringify(outfile) };
  await build({ ...settings, entryPoints: [join(root, 'lib/cli/program.ts')], outfile, define });
  return checkLines('test/api/command.txt', describe((await import(outfile)).buildProgram(), []));
}

/** The reports of types do not tell a class that can be imported from one that is only a type. */
async function checkValues() {
  const lines = [];
  for (const name of ['overmount', 'overmount/archive', 'overmount/sys', 'overmount/testing'])
    lines.push(name, ...Object.keys(await import(name)).map((each) => `  ${each}`));
  return checkLines('test/api/values.txt', lines);
}

function checkReference(parameters) {
  const { files, undocumented } = referencePages(parameters);
  for (const problem of undocumented) console.error(problem);
  mkdirSync(join(root, 'docs/api'), { recursive: true });
  return !files.map(([name, lines]) => checkLines(name, lines)).includes(false) && undocumented.length === 0;
}

function checkOptionTable(parameters) {
  const problems = misuses(parameters);
  for (const problem of problems) console.error(problem);
  return checkLines('lib/common/options/known-options.ts', optionTable(parameters)) && problems.length === 0;
}

// The table is part of the source, so it comes before the build.
const parameters = optionParameters();
const isTableRight = checkOptionTable(parameters);
setup();
mkdirSync(temporary, { recursive: true });
const results = [
  isTableRight,
  checkReference(parameters),
  ...Object.entries(ENTRY_POINTS).map(([name, entry]) => checkTypes(name, entry)),
  await checkFlags(),
  await checkValues(),
];
if (results.includes(false)) {
  console.error(
    'The public surface is not as test/api/ and docs/api/ say. If that is meant, and breaks no program, run "npm run api".',
  );
  process.exitCode = 1;
} else console.log('The public types and flags are as test/api/ and docs/api/ say.');
