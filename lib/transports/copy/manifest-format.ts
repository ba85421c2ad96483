// Chooses between Docker's format and the OCI's, for every manifest that is written anew.
import { isObject } from '../../common/json.js';
import type { ManifestFormat } from '../../oci/compose.js';
import { parseConfig } from '../../oci/config.js';

export interface FormatInputs {
  /** The format that the caller or the destination asks for. */
  wanted?: ManifestFormat | undefined;
  /** The format that the image came in. */
  original?: ManifestFormat | undefined;
  /** Whether the layers get an index. */
  isIndexed?: boolean;
  config: Buffer;
  onWarning?: ((message: string) => void) | undefined;
}

/** Whether a config has fields that podman reads only in Docker's format. */
function needsDocker(bytes: Buffer): boolean {
  const { config } = parseConfig(bytes, 'the config');
  return isObject(config) && (!!config.Healthcheck || (Array.isArray(config.OnBuild) && config.OnBuild.length > 0));
}

/** Without `layers`, it returns the format that the image gets unless a layer rules it out. */
export function chooseFormat(
  { wanted, original, isIndexed, config, onWarning }: FormatInputs,
  layers: readonly { compression: string }[] = [],
): ManifestFormat {
  // Other tools drop a layer's annotations, which locate its index, when they convert Docker's kind of manifest.
  const preferred = wanted ?? (isIndexed ? undefined : original) ?? (needsDocker(config) ? 'docker' : 'oci');
  if (preferred === 'oci' || layers.every(({ compression }) => compression !== 'zstd')) return preferred;
  if (needsDocker(config))
    onWarning?.("zstd needs the OCI format, in which podman ignores the image's HEALTHCHECK and ONBUILD");
  return 'oci';
}
