import type { JsonSchema, Path } from '@flowprism/policy';

/** Checks a value that the schema cannot: records a fault, and returns undefined, if `parse` does not take it. */
export type Check = <Value>(
  path: Path,
  raw: unknown,
  parse: (text: string) => Value | undefined,
  wanted: string,
) => Value | undefined;

/** What the reader of the config file lends to a section. The paths of `check` start below the section's key. */
export interface SectionReader {
  readonly check: Check;
  /** A path of the config file, as seen from here. */
  beside(path: string): string;
}

/** A top-level key of flowprism.yaml that a feature owns. A running proxy does not follow its changes. */
export interface ConfigSection<Flags, Written, Value = unknown> {
  readonly schema: JsonSchema;
  /** It opens a port, whose certificate is named by the same key under `tls`. */
  readonly listens?: boolean;
  read(flags: Flags, written: Written | undefined, reader: SectionReader): Value;
}

/** By their keys. */
export type ConfigSections<Flags = never> = Readonly<Record<string, ConfigSection<Flags, unknown>>>;

export type SectionValues<Sections extends ConfigSections> = {
  readonly [Key in keyof Sections]: ReturnType<Sections[Key]['read']>;
};

export function listeningKeys(sections: ConfigSections): string[] {
  return Object.keys(sections).filter((key) => sections[key]!.listens);
}
