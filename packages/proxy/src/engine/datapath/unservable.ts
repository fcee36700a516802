/** Why a switch cannot be served as it is. Nothing has been changed on it. */
export class Unservable extends Error {}
