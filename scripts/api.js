// Compares the public types and the command's flags with the reports in api/. `npm run api` writes them anew.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { root, setup } from './setup.js';

const ENTRY_POINTS = { overmount: 'index', archive: 'archive/index', sys: 'sys/index' };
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
      apiReport: { enabled: true, reportFileName: name, reportFolder: 'api', reportTempFolder: temporary },
      messages: {
        compilerMessageReporting: { default: error },
        extractorMessageReporting: { default: error, 'ae-missing-release-tag': { logLevel: 'none' }, 'ae-undocumented': error },
        tsdocMessageReporting: { default: error },
      },
    },
  });
  return Extractor.invoke(config, { localBuild: updates }).succeeded;
}

setup();
mkdirSync(temporary, { recursive: true });
const results = Object.entries(ENTRY_POINTS).map(([name, entry]) => checkTypes(name, entry));
