/** Hello, vendor and role messages. */
import { Role } from '../../model/constants.ts';
import { NO_DATA } from '../../model/defaults.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { Experimenter, Hello, RoleMessage } from '../../model/messages.ts';
import { absent, atMost, converted, padded, record, rest, tolerate, u32, u64 } from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import type { Body } from './body.ts';

const VERSION_BITMAP = 1;
/** A version is one byte. */
const MAX_BITMAP_WORDS = 8;

function readVersions(reader: Reader): number[] | undefined {
  while (reader.remaining > 0) {
    const element = reader.element(2);
    reader.skipPadding(element.remaining);
    if (element.u32() >>> 16 !== VERSION_BITMAP) continue;
    const versions: number[] = [];
    for (let word = 0; word < MAX_BITMAP_WORDS && element.remaining >= 4; word++) {
      const bits = element.u32();
      for (let bit = 0; bit < 32; bit++) if (bits & (1 << bit)) versions.push(32 * word + bit);
    }
    return versions;
  }
  return undefined;
}

/** Both versions say to ignore a body that is not understood. */
export const hello: Layout<Body<Hello>> = {
  read(reader) {
    const versions = tolerate(() => readVersions(reader.part(reader.remaining)));
    return versions ? { versions } : {};
  },
  write(writer, { versions }) {
    if (!versions) return;
    const start = writer.at;
    writer.u16(VERSION_BITMAP).u16(0);
    for (let word = 0; word <= Math.max(0, ...versions) >> 5; word++) {
      writer.u32(
        versions.reduce((bits, version) => (version >> 5 === word ? bits | (1 << (version & 31)) : bits), 0),
      );
    }
    writer.close(start, 2).align(start);
  },
};

export const experimenter13 = record<Body<Experimenter>>({ experimenter: u32, subtype: u32, data: rest });

/** In 1.0 a vendor message may end after its vendor id. */
export const vendor10: Layout<Body<Experimenter>> = {
  read: (reader) =>
    reader.remaining === 4
      ? { experimenter: reader.u32(), subtype: 0, data: NO_DATA }
      : experimenter13.read(reader),
  write: experimenter13.write,
};

export const role13 = record<Body<RoleMessage>>({
  role: padded(atMost(u32, Role.SLAVE, 'roleRequestFailed.badRole'), 4),
  generation: u64,
});

export const NICIRA = 0x2320;
export const NiciraSubtype = { roleRequest: 10, roleReply: 11 } as const;

/** What follows Nicira's header. Its roles are those of 1.3 less NO_CHANGE. */
export const role10 = record<Body<RoleMessage>>({
  role: converted(
    atMost(u32, Role.SLAVE - 1, 'roleRequestFailed.badRole'),
    (role) => role + 1,
    (role) => {
      if (role === Role.NO_CHANGE)
        throw new OpenFlowError('roleRequestFailed.badRole', 'OpenFlow 1.0 cannot ask for a role');
      return role - 1;
    },
  ),
  generation: absent(0n),
});
