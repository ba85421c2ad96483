// Each layer is its uncompressed tar. Nothing is unpacked, so no privilege is needed and nothing can be mounted.

import { writeFile } from 'node:fs/promises';
import { drain } from '../../common/source.js';
import { TRAILER } from '../../tar/encode.js';
import type { Driver, DriverContext } from '../driver.js';
import { refuseQuota } from '../options.js';
import { readTar, sealTar, tarOf, tarViewer } from '../tar-file.js';

export function createDriver(context: DriverContext): Driver {
  return {
    name: 'virtual',
    restrictions: undefined,
    viewer: (task) => tarViewer(context, task),
    read: ({ directory }) => readTar(directory),
    content: ({ directory }) => ({ path: tarOf(directory), packed: true }),
    verify: (_layer, tar) => drain(tar).then(() => undefined),
    checkPrivilege: () => {},
    checkFilesystem: async () => {},
    discard: async () => {},
    seal: sealTar,
    async create({ directory }, quota) {
      refuseQuota('virtual', quota);
      await writeFile(tarOf(directory), TRAILER);
    },
  };
}
