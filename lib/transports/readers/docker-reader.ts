// `docker save` archives: manifest.json, or the `repositories` form from before Docker 1.10.
import { algorithmOf, type Digest, digestOf, isDigest } from '../../common/digest.js';
import { type JsonObject, parseJson } from '../../common/json.js';
import { checkLimit } from '../../common/limits.js';
import { quote } from '../../common/text.js';
import { buildConfig, parseConfig, platformOf } from '../../oci/config.js';
import { normalizeReference } from '../../oci/reference.js';
import { asList, asObject, asString, invalidImage } from '../../oci/validate.js';
import type { LayerSource } from '../../store/internal.js';
import { requireMember } from './image-archive.js';
import { type IncomingImage, openMember, type ReadContext, readConfig, readDocument } from './incoming.js';

/** The file is looked for only if the layer is needed. */
function layerIn({ archive }: ReadContext, name: string, diffId?: Digest): LayerSource {
  return { label: diffId ?? quote(name), diffId, open: async () => openMember(await requireMember(archive, name)) };
}

/** Every writer names a config after its digest. Docker and podman load one that was edited since, under its new ID. */
function warnIfEdited({ onWarning }: ReadContext, name: string, bytes: Buffer): void {
  const [, algorithm = 'sha256', hex] =
    /(?:^|\/)(?:(sha256|sha512)[:/])?([0-9a-f]{64,128})(?:\.json)?$/.exec(name) ?? [];
  const claim = `${algorithm}:${hex}`;
  if (!isDigest(claim) || claim === digestOf(bytes, algorithmOf(claim))) return;
  onWarning?.(`the config ${quote(name)} has changed since it was named, so the image's ID is ${digestOf(bytes)}`);
}

/** Go matches a field's name in any case, and the last match wins. */
function asItem(where: string, value: unknown): JsonObject {
  return Object.fromEntries(Object.entries(asObject(where, value)).map(([key, field]) => [key.toLowerCase(), field]));
}

export async function readDockerManifest(context: ReadContext): Promise<IncomingImage[]> {
  const what = 'manifest.json';
  const items = asList(what, parseJson(await readDocument(context, what), what, 'INVALID_IMAGE'), asItem);
  checkLimit(context.limits, 'images', items.length, 'the number of images');
  const images: IncomingImage[] = [];
  for (const [index, item] of items.entries()) {
    const configName = asString(`${what}[${index}].Config`, item.config);
    const files = asList(`${what}[${index}].Layers`, item.layers, asString);
    const names = asList(`${what}[${index}].RepoTags`, item.repotags, asString).map(normalizeReference);
    const config = await readDocument(context, configName);
    const { diffIds, platform } = readConfig(config, `the config ${quote(configName)}`, files.length);
    warnIfEdited(context, configName, config);
    const layers = files.map((name, at) => layerIn(context, name, diffIds[at]));
    images.push({ names, layers, config, platform });
  }
  return images;
}

/** The old format's `json` of each layer, bottom first. */
async function legacyChain(context: ReadContext, top: string): Promise<Map<string, JsonObject>> {
  const chain = new Map<string, JsonObject>();
  for (let id = top; id; ) {
    if (chain.has(id)) throw invalidImage(`layer ${quote(id)} is its own ancestor`);
    const document = parseConfig(await readDocument(context, `${id}/json`), quote(`${id}/json`));
    chain.set(id, document);
    id = asString(`the parent of layer ${quote(id)}`, document.parent ?? '');
  }
  return new Map([...chain].reverse());
}

function legacyConfig(documents: JsonObject[], diffIds: Digest[]): Buffer {
  const history = documents.map(({ created, author, comment, container_config }) => {
    const command = (container_config as { Cmd?: unknown } | null | undefined)?.Cmd;
    return { created, author, comment, created_by: Array.isArray(command) ? command.join(' ') : undefined };
  });
  const { id, parent, Size, parent_id, layer_id, throwaway, ...rest } = documents.at(-1) ?? {};
  return buildConfig({ ...rest, history }, diffIds);
}

export async function readDockerLegacy(context: ReadContext): Promise<IncomingImage[]> {
  const what = 'repositories';
  const repositories = parseConfig(await readDocument(context, what), quote(what));
  const names = new Map<string, string[]>();
  for (const [repository, tags] of Object.entries(repositories)) {
    for (const [tag, value] of Object.entries(asObject(`${what}: ${quote(repository)}`, tags))) {
      const id = asString(`${what}: ${quote(`${repository}:${tag}`)}`, value);
      if (!names.has(id)) names.set(id, []);
      names.get(id)?.push(normalizeReference(`${repository}:${tag}`));
    }
  }
  checkLimit(context.limits, 'images', names.size, 'the number of images');
  const images: IncomingImage[] = [];
  for (const [top, tags] of names) {
    const chain = await legacyChain(context, top);
    images.push({
      names: tags,
      layers: [...chain.keys()].map((id) => layerIn(context, `${id}/layer.tar`)),
      config: (diffIds) => legacyConfig([...chain.values()], diffIds),
      platform: platformOf(chain.get(top) ?? {}),
    });
  }
  return images;
}
