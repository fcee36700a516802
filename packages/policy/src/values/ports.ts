import { Port } from '@flowprism/openflow';
import { excerpt } from '../files/fault.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { BadValue } from './bad-value.ts';

/** `all`, a port, a range, `local`, or several of those with commas between, as first and last ports. */
export function parsePortRanges(text: string): [number, number][] {
  return text.split(',').flatMap((part): [number, number][] => {
    const word = part.trim().toLowerCase();
    if (word === 'all' || word === 'any') return PortSet.ALL.ranges();
    if (word === 'local') return [[Port.LOCAL, Port.LOCAL]];
    const ends = /^(0x[\da-f]+|\d+)(?:\s*[-–]\s*(0x[\da-f]+|\d+))?$/.exec(word);
    if (!ends)
      throw new BadValue(
        `${excerpt(part.trim())} is not a port; write a number, a range such as 5-8, or local`,
      );
    const [first, last] = [Number(ends[1]), Number(ends[2] ?? ends[1])];
    if (first > last)
      throw new BadValue(`the range ${excerpt(word)} runs backwards; put the lower end first`);
    if (first < 1 || last > Port.MAX) {
      throw new BadValue(`port ${excerpt(word)} is out of range; ports go from 1 to ${Port.MAX}`);
    }
    return [[first, last]];
  });
}
