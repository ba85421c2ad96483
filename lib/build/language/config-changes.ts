// Containerfile instructions applied to a config by themselves, as `commit --change` has them.
import { isDeepStrictEqual } from 'node:util';
import { inContext } from '../../common/errors.js';
import { hostPlatform } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { fromOciConfig, heritableConfig, type ImageConfig, toOciConfig } from '../../oci/config.js';
import { Arguments } from './arguments.js';
import { checkInstruction } from './containerfile.js';
import { readInstructions } from './lines.js';
import { StageSettings } from './stage-settings.js';
import { invalid } from './words.js';

const KEYWORDS = 'CMD ENTRYPOINT ENV EXPOSE HEALTHCHECK LABEL ONBUILD SHELL STOPSIGNAL USER VOLUME WORKDIR'.split(' ');

function apply(settings: StageSettings, text: string): void {
  // podman's manual writes CMD=/bin/bash.
  const instructions = [...readInstructions(text.replace(/^(\s*[a-z]+)=/i, '$1 '), 'it')];
  if (instructions.length === 0) throw invalid('it is empty');
  for (const instruction of instructions) {
    if (!KEYWORDS.includes(instruction.keyword))
      throw invalid(`${quote(instruction.keyword)} cannot change a config; use one of ${KEYWORDS.join(', ')}`);
    checkInstruction(instruction);
    settings.apply(instruction);
  }
}

export function changedFields(texts: readonly string[], base: ImageConfig): ImageConfig {
  const start = (): StageSettings => new StageSettings(toOciConfig(base), new Arguments({}, hostPlatform(), ''));
  const settings = start();
  for (const text of texts) {
    try {
      apply(settings, text);
    } catch (error) {
      throw inContext(error, `the change ${quote(text)}`);
    }
  }
  // Both sides have what a stage adds by itself, such as a PATH, so that alone is no change.
  const [before, after] = [start(), settings].map(({ document }) => heritableConfig(fromOciConfig(document))) as [
    ImageConfig,
    ImageConfig,
  ];
  const fields = Object.keys({ ...before, ...after }) as (keyof ImageConfig)[];
  const changed = fields.filter((field) => !isDeepStrictEqual(before[field], after[field]));
  // The rest of `extra` is the base's history and layers, which are no part of a change.
  const value = (field: keyof ImageConfig) => (field === 'extra' ? { config: after.extra?.config } : after[field]);
  return Object.fromEntries(changed.map((field) => [field, value(field)]));
}
