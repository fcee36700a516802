export interface HostAddress {
  readonly ip: number;
  /** 0 for untagged. */
  readonly vlan: number;
}

export interface Station extends HostAddress {
  readonly mac: number;
}
