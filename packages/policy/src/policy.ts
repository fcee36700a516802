import { FaultError, formatLocation } from './files/fault.ts';
import type { SourceFile } from './files/source.ts';
import { compileOwnership } from './ownership/compile.ts';
import type { Compiled } from './ownership/compile.ts';
import type { Ownership } from './ownership/ownership.ts';
import { MAX_SLICES } from './slices/folder.ts';
import type { Section } from './slices/schema.ts';
import { readSliceFile } from './slices/slice-file.ts';
import type { SliceFile } from './slices/slice-file.ts';
import type { Dpid, Fault, Slice } from './slices/slice.ts';

export interface CompileOptions {
  /** Its work is reused for all that did not change. It stays valid, and the result does not depend on it. */
  readonly previous?: Policy;
  readonly sections?: readonly Section[];
}

const NO_SECTIONS: readonly Section[] = [];

/** What a later compilation can build on. */
interface Workings {
  readonly files: ReadonlyMap<string, SliceFile>;
  readonly compiled: Compiled;
}

/** A set of slices that is free of faults. Immutable. */
export class Policy {
  static readonly EMPTY = Policy.compile([], {});

  private readonly byName: ReadonlyMap<string, Slice>;

  /** Use `compilePolicy`. */
  constructor(
    /** The files that it was compiled from, in their order. */
    readonly sources: readonly SourceFile[],
    /** By name, the disabled ones too. */
    readonly slices: readonly Slice[],
    /** For the switches that the files tell from the others, and for the others. */
    readonly named: ReadonlyMap<Dpid, Ownership>,
    readonly others: Ownership,
    private readonly workings?: Workings,
  ) {
    this.byName = new Map(slices.map((slice) => [slice.name, slice]));
  }

  /** Use `compilePolicy`. */
  static compile(sources: readonly SourceFile[], options: CompileOptions): Policy {
    const { sections = NO_SECTIONS } = options;
    const previous = options.previous?.workings;
    const faults: Fault[] = [];
    const files = new Map<string, SliceFile>();
    const names = new Map<string, Slice>();
    for (const [count, source] of sources.entries()) {
      if (count === MAX_SLICES) {
        const message = `there are more than ${MAX_SLICES} slices; remove some`;
        throw new FaultError([{ file: source.file, line: 1, column: 1, message }]);
      }
      try {
        const file = readSliceFile(source, sections, previous?.files.get(source.file));
        // Names become folders, and some file systems ignore case.
        const key = file.slice.name.toLowerCase();
        const twin = names.get(key);
        if (twin) faults.push(sameName(file, files.get(twin.at.file)!));
        else names.set(key, file.slice);
        files.set(source.file, file);
      } catch (error) {
        if (!(error instanceof FaultError)) throw error;
        faults.push(...error.faults);
      }
    }
    const slices = [...names.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    const minimumAt = (slice: Slice) => files.get(slice.at.file)!.minimumAt;
    const compiled = compileOwnership(slices, minimumAt, previous?.compiled);
    if (Array.isArray(compiled)) throw new FaultError([...faults, ...compiled]);
    if (faults.length > 0) throw new FaultError(faults);
    const kept = Array.from(files, ([file, { bytes }]) => ({ file, bytes }));
    const named = new Map(Array.from(compiled.named, ([dpid, { ownership }]) => [dpid, ownership]));
    return new Policy(kept, slices, named, compiled.others.ownership, { files, compiled });
  }

  slice(name: string): Slice | undefined {
    return this.byName.get(name);
  }

  /** The same object for switches that the files do not tell apart, and across reloads that leave it alone. */
  on(dpid: Dpid): Ownership {
    return this.named.get(dpid) ?? this.others;
  }
}

/** Throws a FaultError with every fault of the files. */
export function compilePolicy(files: readonly SourceFile[], options: CompileOptions = {}): Policy {
  return Policy.compile(files, options);
}

function sameName({ slice, nameAt }: SliceFile, first: SliceFile): Fault {
  const message = `duplicate slice name ${slice.name}, also used at ${formatLocation(first.nameAt)}; rename one`;
  return { ...nameAt, message };
}
